# It finds libvmalloc beside itself, so LD_PRELOAD needs no LD_LIBRARY_PATH.
vmalloc_malloc.ldflags = -Wl,--no-as-needed $(DIST)/libvmalloc.so -Wl,--enable-new-dtags,-rpath,'$$$$ORIGIN'
$(DIST)/libvmalloc_malloc.so: $(DIST)/libvmalloc.so

$(eval $(call library,vmalloc_malloc,1,shm-alloc-vmalloc-malloc,compat/vmalloc-malloc compat/common))
$(eval $(call part,vmalloc_malloc,$(DIST)/libvmalloc_malloc.a $(DIST)/libvmalloc_malloc.so))
install-vmalloc_malloc: install-vmalloc

define vmalloc_malloc.files
$(call library_files,vmalloc_malloc,1)
$(subst 'Cflags:,'Requires: vmalloc' 'Cflags:,$(call pkg_config_file,vmalloc_malloc,A malloc on top of libvmalloc))
endef
