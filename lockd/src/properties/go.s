# The least that a Go 1.20 program has: its version, its semaphores and its table of functions.
.macro function symbol, name
    .pushsection .rodata.names, "a"
    1: .asciz "\name"
    .popsection
    .pushsection .rodata.records, "a"
    # The record, three tables of values by address, and four of data.
    2: .long \symbol - code, 1b - names, 0, 0, frame - values, zero - values, seven - values, 3, 0, 0, 0
    .long 0, 0, inlined - values, 0, 0, 0, 0
    .popsection
    .pushsection .rodata.index, "a"
    .long \symbol - code, 2b - records
    .popsection
\symbol:
.endm

.section .go.buildinfo, "a"
    .ascii "\377 Go buildinf:\010\002"
    .zero 16
    .ascii "\010go1.20.1"

.section .rodata.names, "a"
.balign 8
header: .quad 0xfffffff1
names: .asciz "main.inlined"
.section .rodata.records, "a"
.balign 4
records:
.section .rodata.index, "a"
.balign 4
index:

.text
.globl _start
_start:
code:
function queue, "runtime.(*semaRoot).queue"
    ret
function ready, "runtime.readyWithTime"
    ret
function free, "runtime.releaseSudog"
    ret
function acquire, "runtime.semacquire1"
    call queue
    call free
function release, "runtime.semrelease1"
    lea semaphores(%rip), %rax
    call ready
function lock, "sync.runtime_SemacquireMutex"
    call acquire
end:

.section .rodata.index, "a"
    .long end - code, 0
.section .rodata.rest, "a"
.balign 4
units: .long 0
# One inlined call: its name, and where its caller is.
calls: .long 0, 0, 3, 0
files: .asciz "shop.go"
values: .byte 0
zero: .byte 2, 127, 0
frame: .byte 34, 127, 0
seven: .byte 16, 127, 0
inlined: .byte 2, 2, 1, 125, 0

.section .noptrdata, "aw"
.balign 8
    .quad header, names, 1, 1, units, 1, 1, files, 1, 1, values, 1, 1, records, 1, 1, index, 7, 7
    .quad 0, 0, 0, code, end, semaphores, 0, 0, 0, 0, 0, 0, semaphores + 8
    .quad 0, 0, 0, 0, 0, 0, 0, 0, calls
semaphores: .quad 0
