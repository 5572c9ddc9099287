# The library registers an exit handler, so it stays loaded.
shmalloc.ldflags := -Wl,-z,nodelete
# A program may have written the locks or barriers that 0.1.0 lacked.
shmalloc.weak := yes
$(eval $(call library,shmalloc,1,shm-alloc-shmalloc,compat/shmalloc compat/common))
$(eval $(call part,shmalloc,$(DIST)/libshmalloc.a $(DIST)/libshmalloc.so $(DIST)/shmem.h))

$(DIST)/shmem.h: $(call sources,compat/shmalloc/table)
	mkdir -p $(DIST)
	$(CARGO) run --target-dir "$(CARGO_TARGET_DIR)" --package shmem-table >$@

# Off the PATH, so that they do not shadow Open MPI's.
OSHDIR ?= $(PREFIX)/libexec/shmalloc
relative = $$(realpath -ms --relative-to="$(OSHDIR)" "$1")
osh_script = $(call text,sed -e "s|@BIN@|$(call relative,$(BINDIR))|; s|@LIB@|$(call relative,$(LIBDIR))|" \
	-e "s|@INCLUDE@|$(call relative,$(INCLUDEDIR))|; s|@COMPILER@|$3|" compat/shmalloc/bin/$2,$(OSHDIR)/$1,755)

define shmalloc.files
$(call library_files,shmalloc,1)
$(call copy,$(DIST)/shmem.h,$(INCLUDEDIR)/shmem.h)
$(call copy,compat/shmalloc/include/shmemx.h,$(INCLUDEDIR)/shmemx.h)
$(call copy,compat/shmalloc/include/mpp/shmem.h,$(INCLUDEDIR)/mpp/shmem.h)
$(call copy,compat/shmalloc/include/mpp/shmemx.h,$(INCLUDEDIR)/mpp/shmemx.h)
$(call osh_script,oshcc,oshcc,OSHMEM_CC:-cc)
$(call osh_script,oshc++,oshcc,OSHMEM_CXX:-c++)
$(call link,oshc++,$(OSHDIR)/oshcxx)
$(call osh_script,oshrun,oshrun)
$(call pkg_config_file,shmalloc,OpenSHMEM and its symmetric heap on one machine)
endef
