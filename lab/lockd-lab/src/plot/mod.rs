//! The one look of every plot: a line for each lock, over a count that doubles.

mod axis;
mod scale;

use anyhow::Result;
use plotters::coord::Shift;
use plotters::prelude::*;

use axis::Axis;
pub use scale::Scale;

const SIZE: (u32, u32) = (860, 500);
const HEADING: u32 = 64;
const LEGEND: u32 = 160;
const FONT: &str = "sans-serif";
const COLOURS: [RGBColor; 9] = [
    RGBColor(200, 40, 40),
    RGBColor(235, 140, 0),
    RGBColor(125, 80, 40),
    RGBColor(215, 100, 175),
    RGBColor(120, 70, 185),
    RGBColor(130, 130, 130),
    RGBColor(0, 150, 95),
    RGBColor(0, 100, 200),
    RGBColor(20, 20, 20),
];

type Area<'a> = DrawingArea<SVGBackend<'a>, Shift>;

/// One line.
#[derive(Debug)]
pub struct Series {
    /// Its name in the legend.
    pub name: &'static str,
    /// Counts, from one up and rising, with their values.
    pub points: Vec<(u32, f64)>,
}

/// Everything about a plot but its data.
#[derive(Debug)]
pub struct Plot<'a> {
    /// What it shows.
    pub title: &'a str,
    /// Under which conditions.
    pub subtitle: &'a str,
    /// What the horizontal axis counts.
    pub x: &'a str,
    /// The unit of the vertical axis.
    pub y: &'a str,
    /// How that axis is divided.
    pub scale: Scale,
    /// Writes a value on that axis.
    pub label: fn(f64) -> String,
}

impl Plot<'_> {
    /// Draws `series` as an SVG document.
    pub fn svg(&self, series: &[Series]) -> Result<String> {
        let mut svg = String::new();
        {
            let page = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
            page.fill(&WHITE)?;
            page.draw_text(self.title, &(FONT, 24).into(), (20, 14))?;
            page.draw_text(self.subtitle, &(FONT, 16).into(), (20, 42))?;
            let (_, body) = page.split_vertically(HEADING);
            let (chart, legend) = body.split_horizontally(SIZE.0 - LEGEND);
            self.draw(&chart, &legend, series)?;
            page.present()?;
        }
        Ok(svg)
    }

    fn draw(&self, area: &Area<'_>, legend: &Area<'_>, series: &[Series]) -> Result<()> {
        let across = |count: u32| f64::from(count).log2();
        let place = |&(count, value): &(u32, f64)| Some((across(count), self.scale.place(value)?));
        let all = || series.iter().flat_map(|series| &series.points);
        let mut xs: Vec<f64> = all().map(|&(count, _)| across(count)).collect();
        xs.sort_by(f64::total_cmp);
        xs.dedup();
        let ys = self.scale.ticks(all().filter_map(place).map(|(_, y)| y));

        let mut chart = ChartBuilder::on(area)
            .margin(12)
            .x_label_area_size(46)
            .y_label_area_size(84)
            .build_cartesian_2d(Axis(xs), Axis(ys))?;
        chart
            .configure_mesh()
            .bold_line_style(BLACK.mix(0.12))
            .light_line_style(TRANSPARENT)
            .label_style((FONT, 16))
            .x_desc(self.x)
            .y_desc(self.y)
            .x_label_formatter(&|x| format!("{:.0}", x.exp2()))
            .y_label_formatter(&|&y| (self.label)(self.scale.value(y)))
            .draw()?;

        for (index, series) in series.iter().enumerate() {
            let colour = COLOURS[index % COLOURS.len()];
            let points = || series.points.iter().filter_map(place);
            chart.draw_series(LineSeries::new(points(), colour.stroke_width(2)))?;
            for point in points() {
                mark(area, chart.backend_coord(&point), index, colour)?;
            }
            let row = 24 + 22 * index as i32;
            let (left, top) = legend.get_base_pixel();
            legend.draw(&PathElement::new(
                [(0, row), (28, row)],
                colour.stroke_width(2),
            ))?;
            mark(legend, (left + 14, top + row), index, colour)?;
            legend.draw_text(series.name, &(FONT, 17).into(), (36, row - 6))?;
        }
        Ok(())
    }
}

/// Marks a pixel of the page. Shapes differ, so that lines are told apart without their colours.
fn mark(area: &Area<'_>, (x, y): (i32, i32), index: usize, colour: RGBColor) -> Result<()> {
    let (left, top) = area.get_base_pixel();
    let at = (x - left, y - top);
    match (index + index / COLOURS.len()) % 3 {
        0 => area.draw(&Circle::new(at, 4, colour.filled()))?,
        1 => area.draw(&TriangleMarker::new(at, 6, colour.filled()))?,
        _ => area.draw(&Cross::new(at, 4, colour.stroke_width(2)))?,
    }
    Ok(())
}
