/* Valid as C89, as later C and as C++. */
#include <vmalloc.h>

static int four(Vmalloc_t *vm, Void_t *addr, size_t size, Vmdisc_t *disc) {
    return vm && addr && size && disc ? -4 : 0;
}

static int five(Vmalloc_t *vm, Void_t *addr, size_t size, Vmdisc_t *disc, Void_t *handle) {
    return handle == vm ? four(vm, addr, size, disc) - 1 : 0;
}

int main(void) {
    Vmalloc_t *vm = vmopen(Vmdcheap, Vmlast, VM_TRUST);
    long *numbers = vmnewof(vm, 0, long, 4, 0);
    free(realloc(malloc(1), 2));
    return numbers[3] != 0 || vmwalk(vm, four) != -4 || vmwalk(vm, five, vm) != -5 || vmclose(vm) != 0;
}
