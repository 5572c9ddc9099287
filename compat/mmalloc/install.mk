$(eval $(call library,mmalloc,1,shm-alloc-mmalloc,compat/mmalloc compat/common))
$(eval $(call part,mmalloc,$(DIST)/libmmalloc.a $(DIST)/libmmalloc.so))

define mmalloc.files
$(call library_files,mmalloc,1)
$(call copy,compat/mmalloc/include/mmalloc.h,$(INCLUDEDIR)/mmalloc.h)
$(call pkg_config_file,mmalloc,The GNU mmalloc interface on shm_alloc)
endef
