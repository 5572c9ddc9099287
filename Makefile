# make                  builds everything
# make install          installs everything under PREFIX (and DESTDIR)
# make install-core     the same without the drop-in libraries
# make install-<part>   one part, such as shm_alloc
# make uninstall
#
# Each crate that ships something describes it in its own install.mk.

PREFIX ?= /usr/local
BINDIR ?= $(PREFIX)/bin
LIBDIR ?= $(PREFIX)/lib
INCLUDEDIR ?= $(PREFIX)/include
DATADIR ?= $(PREFIX)/share
# Programs that are linked through pkg-config find the libraries by this. Packagers may empty it.
RPATH ?= $(if $(filter /lib% /usr/lib%,$(firstword $(LIBDIR))),,-Wl$(comma)-rpath$(comma)$${libdir} )
CARGO ?= cargo
CARGO_TARGET_DIR ?= target
# `dev` is quick to build, and has assertions.
CARGO_PROFILE ?= release
CARGO_FLAGS ?=
NM ?= nm
OBJCOPY ?= objcopy

VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
BUILD := $(CARGO) build --profile $(CARGO_PROFILE) $(CARGO_FLAGS) --target-dir "$(CARGO_TARGET_DIR)"
BUILT := $(CARGO_TARGET_DIR)/$(CARGO_BUILD_TARGET:%=%/)$(CARGO_PROFILE:dev=debug)
DIST := $(CARGO_TARGET_DIR)/dist$(filter-out -release,-$(CARGO_PROFILE))
# Without LTO, a constructor may lie in a member of the archive that no symbol leads to.
MEMBERS := $(if $(filter dev,$(CARGO_PROFILE)),--gc-sections --whole-archive)
SYSTEM_LIBS := -lpthread -ldl -lm
# Outputs depend on the sources, so that `sudo make install` after `make` needs no cargo.
sources = Cargo.toml Cargo.lock $(shell find src $1 -type f -not -path '*/tests/*')

.DEFAULT_GOAL := all
.DELETE_ON_ERROR:
.PHONY: all install install-core uninstall clean

# A part's commands are in the variable <part>.files, written with the three functions below.
# They install, or remove if REMOVE is set.

# $(call copy,SOURCE,DESTINATION[,MODE])
copy = $(if $(REMOVE),rm -f,install -C -D -m $(or $3,644) "$1") "$(DESTDIR)$2"
# $(call link,TARGET,DESTINATION)
link = $(if $(REMOVE),rm -f,[ "$$(readlink "$(DESTDIR)$2")" = "$1" ] || ln -sf "$1") "$(DESTDIR)$2"
# $(call text,COMMAND,DESTINATION[,MODE]): the output of a command.
text = $(if $(REMOVE),rm -f "$(DESTDIR)$2",t=$$(mktemp) && { $1; } >"$$t" && $(call copy,$$t,$2,$3) && rm "$$t")

# $(call library_files,NAME,SOVERSION)
define library_files
$(call copy,$(DIST)/lib$1.a,$(LIBDIR)/lib$1.a)
$(call copy,$(DIST)/lib$1.so,$(LIBDIR)/lib$1.so.$2,755)
$(call link,lib$1.so.$2,$(LIBDIR)/lib$1.so)
endef

comma := ,
empty :=
escaped = $(subst $(empty) $(empty),\ ,$(if $(filter /%,$(firstword $1)),,$(CURDIR)/)$1)
# $(call pkg_config_file,NAME,DESCRIPTION[,VERSION])
pkg_config_file = $(call text,printf '%s\n' 'prefix=$(call escaped,$(PREFIX))' 'libdir=$(call escaped,$(LIBDIR))' \
	'includedir=$(call escaped,$(INCLUDEDIR))' '' 'Name: $1' 'Description: $2' 'Version: $(or $3,$(VERSION))' \
	'Cflags: -I$${includedir}' 'Libs: -L$${libdir} $(RPATH)-l$1' 'Libs.private: $(SYSTEM_LIBS)',$(LIBDIR)/pkgconfig/$1.pc)

# $(eval $(call library,NAME,SOVERSION,PACKAGE,FOLDER)): rules for $(DIST)/libNAME.a and .so.
# The variable NAME.ldflags holds further flags for the .so. If NAME.weak is set, a program that links statically may
# define any function of the interface itself.
#
# Both come from one object in which only the interface is global. So several of these libraries,
# or another one written in Rust, link into one program although each has Rust's runtime inside.
define library
$(DIST)/$1.o: $(call sources,$4)
	$(BUILD) --package $3
	mkdir -p $(DIST)
	$(NM) -D --defined-only $(BUILT)/lib$1.so | cut -d' ' -f3 >$(DIST)/$1.symbols
	$(LD) -r --force-group-allocation -o $$@ $$$$(sed 's/^/-u /' $(DIST)/$1.symbols) $(MEMBERS) $(BUILT)/lib$1.a
	$(OBJCOPY) --strip-debug -R .llvmbc -R .llvmcmd --keep-global-symbols=$(DIST)/$1.symbols $$@
$(DIST)/lib$1.a: $(DIST)/$1.o
	rm -f $$@ && $(AR) rcs $$@ $$<
	$(if $($1.weak),$(OBJCOPY) --weaken-symbols=$(DIST)/$1.symbols $$@)
$(DIST)/lib$1.so: $(DIST)/$1.o
	$(CC) -shared $(LDFLAGS) $($1.ldflags) -Wl,-soname,lib$1.so.$2,--gc-sections,-z,now,-z,relro,-z,noexecstack,--as-needed \
		-o $$@ $$< $(SYSTEM_LIBS)
endef

# $(eval $(call part,NAME,OUTPUTS)): the targets install-NAME and uninstall-NAME.
define part
.PHONY: install-$1 uninstall-$1
all: $2
install: install-$1
uninstall: uninstall-$1
install-$1: $2
	$$($1.files)
uninstall-$1: REMOVE := yes
uninstall-$1:
	$$($1.files)
endef

include capi/install.mk $(wildcard cli/install.mk compat/*/install.mk)

clean:
	$(CARGO) clean --target-dir "$(CARGO_TARGET_DIR)"
