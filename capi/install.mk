$(eval $(call library,shm_alloc,1,shm-alloc-capi,capi/Cargo.toml capi/src))
$(eval $(call part,shm_alloc,$(DIST)/libshm_alloc.a $(DIST)/libshm_alloc.so))
install-core: install-shm_alloc

cmake_file = $(call text,sed -e 's/@VERSION@/$(VERSION)/' \
	-e "s|@INCLUDE@|$$(realpath -ms --relative-to="$(LIBDIR)" "$(INCLUDEDIR)")|" capi/cmake/$1,$(LIBDIR)/cmake/shm_alloc/$1)

define shm_alloc.files
$(call library_files,shm_alloc,1)
$(call copy,include/shm_alloc.h,$(INCLUDEDIR)/shm_alloc.h)
$(call copy,include/shm_alloc.hpp,$(INCLUDEDIR)/shm_alloc.hpp)
$(call copy,include/shm_alloc/offset_ptr.hpp,$(INCLUDEDIR)/shm_alloc/offset_ptr.hpp)
$(call copy,include/shm_alloc/objects.hpp,$(INCLUDEDIR)/shm_alloc/objects.hpp)
$(call cmake_file,shm_allocConfig.cmake)
$(call cmake_file,shm_allocConfigVersion.cmake)
$(call pkg_config_file,shm_alloc,A lock-free heap in shared memory)
endef

# A part of its own, so that the library alone needs no Markdown parser.
$(DIST)/shm_alloc.3: man.md $(call sources,capi/man-page)
	mkdir -p $(DIST)
	$(CARGO) run --target-dir "$(CARGO_TARGET_DIR)" --package man-page <man.md >$@

$(eval $(call part,manual,$(DIST)/shm_alloc.3))
install-core: install-manual

# Each function of the header has a page that leads to the manual.
open := (
FUNCTIONS = $(shell sed -n 's/^[a-z][a-z0-9_ ]* \**\([a-z0-9_]*\)$(open).*/\1/p' include/shm_alloc.h)
define manual.files
$(call copy,$(DIST)/shm_alloc.3,$(DATADIR)/man/man3/shm_alloc.3)
for name in $(FUNCTIONS); do $(call link,shm_alloc.3,$(DATADIR)/man/man3/$$name.3); done
endef
