/* Opens the library named by its argument once it gets a line, and calls it for each line. */
#include <dlfcn.h>
#include <stdio.h>

int main(int count, char **arguments) {
    while (count > 1 && getchar() != EOF) {
        void (*work)(void) = (void (*)(void))dlsym(dlopen(arguments[1], RTLD_NOW), "plugin_work");
        work();
        puts("{}");
        fflush(stdout);
    }
    return 0;
}
