$(eval $(call library,mm,14,shm-alloc-mm,compat/mm compat/common))
$(eval $(call part,mm,$(DIST)/libmm.a $(DIST)/libmm.so))

define mm.files
$(call library_files,mm,14)
$(call copy,compat/mm/include/mm.h,$(INCLUDEDIR)/mm.h)
$(call text,printf '%s\n' '#!/bin/sh' 'includedir=$(call escaped,$(INCLUDEDIR))' 'libdir=$(call escaped,$(LIBDIR))' \
	'system_libs="$(SYSTEM_LIBS)"' && cat compat/mm/mm-config.in,$(BINDIR)/mm-config,755)
$(call pkg_config_file,mm,The OSSP mm interface on shm_alloc,1.4.2)
endef
