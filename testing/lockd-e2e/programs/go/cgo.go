// With this file, the program is linked by the C compiler, and its threads are libc's.
package main

// static int answer(void) { return 42; }
import "C"

var answer = C.answer()
