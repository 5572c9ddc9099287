# The library registers an exit handler, so it stays loaded.
shmalloc.ldflags := -Wl,-z,nodelete
$(eval $(call library,shmalloc,1,shm-alloc-shmalloc,compat/shmalloc))
$(eval $(call part,shmalloc,$(DIST)/libshmalloc.a $(DIST)/libshmalloc.so))

define shmalloc.files
$(call library_files,shmalloc,1)
$(call copy,compat/shmalloc/include/shmem.h,$(INCLUDEDIR)/shmem.h)
$(call copy,compat/shmalloc/include/mpp/shmem.h,$(INCLUDEDIR)/mpp/shmem.h)
$(call pkg_config_file,shmalloc,The symmetric heap of SHMEM on one machine)
endef
