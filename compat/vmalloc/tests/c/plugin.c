/* With PLUGIN, a library linked with the replacement. Without, a program that loads it too late for
 * it to replace anything, and frees a block from it. */
#ifdef PLUGIN
#include <vmalloc.h>

void *block(void) { return setregmax(-1), malloc(10); }
#else
#include <dlfcn.h>
#include <stdlib.h>

int main(int argc, char **argv) {
    void *plugin = dlopen(argv[argc - 1], RTLD_NOW);
    if (!plugin) return 1;
    free(((void *(*)(void))dlsym(plugin, "block"))());
    return dlclose(plugin);
}
#endif
