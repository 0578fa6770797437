
# Rust has no prebuilt library for the AVR, so the compiler must come with its library's sources:
# rustup's nightly with rust-src, or Debian's rustc-web with rust-web-src. RUST_BIN names the folder
# of any other rustc and cargo, of version 1.93 or later.
has_sources = $(shell test -f "$$("$(1)/rustc" --print sysroot 2>/dev/null)/lib/rustlib/src/rust/library/core/src/lib.rs" && test -x "$(1)/cargo" && echo yes)
nightly := $(shell rustc=$$(RUSTUP_AUTO_INSTALL=0 rustup which --toolchain nightly rustc 2>/dev/null) && dirname "$$rustc")
RUST_BIN ?= $(if $(call has_sources,$(nightly)),$(nightly),/usr/bin)
CARGO_TARGET_DIR ?= target

export DEVICE VERSION CLOCK BITRATE CAN_TIMING CARGO_TARGET_DIR

app.elf: tools
	$(if $(call has_sources,$(RUST_BIN)),,$(error There is no Rust compiler with its library's sources. \
	Run `rustup toolchain install nightly --component rust-src`, or on Debian \
	`apt install rustc-web cargo-web rust-web-src`))
	RUSTC="$(RUST_BIN)/rustc" RUSTC_BOOTSTRAP=1 RUSTFLAGS="-Ctarget-cpu=$(CHIP) -Clink-arg=-mrelax" \
	"$(RUST_BIN)/cargo" build --release -Zbuild-std=core --target avr-none --features $(CHIP)
	cp "$(CARGO_TARGET_DIR)/avr-none/release/app.elf" $@

clean:
	rm -rf app.elf app.hex signed.hex target
