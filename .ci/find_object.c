/* glibc's _dl_find_object, as far as GCC's unwinder uses it on x86-64. For .ci/musl. */
#define _GNU_SOURCE
#include <link.h>

struct found {
    unsigned long long flags;
    void *start, *end, *link_map, *frames;
};

static int visit(struct dl_phdr_info *object, size_t size, void *argument) {
    struct found *found = argument;
    int is_inside = 0;
    (void)size;
    for (const ElfW(Phdr) *part = object->dlpi_phdr; part < object->dlpi_phdr + object->dlpi_phnum; part++) {
        size_t start = object->dlpi_addr + part->p_vaddr;
        is_inside |= part->p_type == PT_LOAD && (size_t)found->start - start < part->p_memsz;
        if (part->p_type == PT_GNU_EH_FRAME)
            found->frames = (void *)start;
    }
    return is_inside;
}

__attribute__((visibility("hidden"))) int _dl_find_object(void *address, struct found *found) {
    *found = (struct found){.start = address};
    return dl_iterate_phdr(visit, found) ? 0 : -1;
}
