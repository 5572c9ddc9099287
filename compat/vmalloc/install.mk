$(eval $(call library,vmalloc,1,shm-alloc-vmalloc,compat/vmalloc/src compat/common))
$(eval $(call part,vmalloc,$(DIST)/libvmalloc.a $(DIST)/libvmalloc.so))

define vmalloc.files
$(call library_files,vmalloc,1)
$(call copy,compat/vmalloc/include/vmalloc.h,$(INCLUDEDIR)/vmalloc.h)
$(call pkg_config_file,vmalloc,Allocation in regions with methods and disciplines)
endef
