$(eval $(call library,shm_alloc,1,shm-alloc-capi,capi/Cargo.toml capi/src))
$(eval $(call part,shm_alloc,$(DIST)/libshm_alloc.a $(DIST)/libshm_alloc.so))
install-core: install-shm_alloc

define shm_alloc.files
$(call library_files,shm_alloc,1)
$(call copy,include/shm_alloc.h,$(INCLUDEDIR)/shm_alloc.h)
$(call copy,include/shm_alloc.hpp,$(INCLUDEDIR)/shm_alloc.hpp)
$(call pkg_config_file,shm_alloc,A lock-free heap in shared memory)
endef

# A part of its own, so that the library alone needs no Markdown parser.
$(DIST)/shm_alloc.3: man.md $(call sources,capi/man-page)
	mkdir -p $(DIST)
	$(CARGO) run --target-dir "$(CARGO_TARGET_DIR)" --package man-page <man.md >$@

$(eval $(call part,manual,$(DIST)/shm_alloc.3))
install-core: install-manual
manual.files = $(call copy,$(DIST)/shm_alloc.3,$(DATADIR)/man/man3/shm_alloc.3)
