// The same program, with a std::mutex.
#include "preempted.c"
