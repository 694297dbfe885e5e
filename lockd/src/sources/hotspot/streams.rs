//! HotSpot's compressed numbers, and its tables of line numbers.

pub struct Stream<'a> {
    bytes: std::slice::Iter<'a, u8>,
    /// After Java 17, no number has a zero byte.
    least: u32,
}

impl<'a> Stream<'a> {
    pub fn new(bytes: &'a [u8], version: u32) -> Self {
        Self {
            bytes: bytes.iter(),
            least: (version > 17).into(),
        }
    }

    /// Up to five bytes, each worth 64 times the one before. One below 192 is the last.
    pub fn number(&mut self) -> Option<u32> {
        let mut number = 0u32;
        for place in 0..5 {
            let byte = u32::from(*self.bytes.next()?);
            number = number.wrapping_add(byte.checked_sub(self.least)? << (6 * place));
            if byte < 192 {
                break;
            }
        }
        Some(number)
    }

    fn signed(&mut self) -> Option<i32> {
        self.number()
            .map(|number| (number >> 1) as i32 ^ -((number & 1) as i32))
    }

    /// In a table of steps from one pair of a bytecode index and a line to the next, the line of the
    /// nearest index that is not past `index`.
    pub fn line_at(mut self, index: u32) -> Option<u32> {
        let mut pair = (0u32, 0u32);
        let pairs = std::iter::from_fn(|| {
            let (bytecodes, lines) = match *self.bytes.next()? {
                0 => return None,
                0xff => (self.signed()?, self.signed()?),
                step => (i32::from(step >> 3), i32::from(step & 7)),
            };
            pair = (
                pair.0.wrapping_add_signed(bytecodes),
                pair.1.wrapping_add_signed(lines),
            );
            Some(pair)
        });
        pairs
            .filter(|pair| pair.0 <= index)
            .max_by_key(|pair| pair.0)
            .map(|pair| pair.1)
    }
}
