COMMAND := $(DIST)/shm-alloc

$(COMMAND): $(call sources,cli compat/shmalloc/job)
	$(BUILD) --package shm-alloc-cli
	install -D $(BUILT)/shm-alloc $@

$(eval $(call part,command,$(COMMAND)))
install-core: install-command

define command.files
$(call copy,$(COMMAND),$(BINDIR)/shm-alloc,755)
$(call text,$(COMMAND) manual,$(DATADIR)/man/man1/shm-alloc.1)
$(call text,$(COMMAND) completions bash,$(DATADIR)/bash-completion/completions/shm-alloc)
$(call text,$(COMMAND) completions zsh,$(DATADIR)/zsh/site-functions/_shm-alloc)
$(call text,$(COMMAND) completions fish,$(DATADIR)/fish/vendor_completions.d/shm-alloc.fish)
endef
