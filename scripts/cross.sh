# Tools for other platforms, unpacked into the user's cache and installed nowhere. For bash, on
# Debian 12. The scripts that build or test for another platform source this.

tools=${XDG_CACHE_HOME:-$HOME/.cache}/cuckoo_filter
# The oldest systems that the bundled libraries are linked for.
glibc=2.28 macos=11.0

# private_apt STATE ARCHITECTURE ARGS...: apt-get with its own state, which takes nothing to be installed.
private_apt() {
    mkdir -p "$1/lists/partial" "$1/archives/partial"
    touch "$1/status"
    apt-get -qq -o "APT::Architecture=$2" -o "APT::Architectures=$2" -o "APT::Sandbox::User=$(id -un)" \
        -o "Dir::State=$1" -o "Dir::State::status=$1/status" -o "Dir::Cache=$1" "${@:3}" >&2
}

# unpack_debs NAME ARCHITECTURE PACKAGE...: those packages and all that they need, in $tools/NAME.
unpack_debs() {
    local into=$tools/$1 state=$tools/$1.apt deb
    [ ! -d "$into" ] || return 0
    echo "Fetching ${*:3} for $2" >&2
    private_apt "$state" "$2" update
    private_apt "$state" "$2" install --yes --download-only --no-install-recommends "${@:3}"
    for deb in "$state"/archives/*.deb; do dpkg-deb --extract "$deb" "$state/root"; done
    mv "$state/root" "$into"
    rm -r "$state"
}

# Zig is the linker: it carries every platform's C library, glibc in any version.
use_zig() {
    scripts/setup dist >&2
    if [ ! -x "$tools/zig/bin/cargo-zigbuild" ]; then
        python3 -m pip install --quiet --disable-pip-version-check --root-user-action ignore \
            --target "$tools/zig" cargo-zigbuild ziglang >&2
    fi
    export PATH=$tools/zig/bin:$tools/zig/ziglang:$PATH
}

# cargo_for TARGET ARGS...: cargo, with a standard library for that target. If rustup has none
# installed, Debian's compiler builds one from its source.
cargo_for() {
    if [ -d "$(rustc --print target-libdir --target "$1")" ]; then
        cargo "${@:2}"
    else
        unpack_debs rust "$(dpkg --print-architecture)" rustc-web cargo-web rust-web-src
        local usr=$tools/rust/usr
        printf '#!/bin/sh\nexec "%s/bin/rustc" --sysroot "%s" "$@"\n' "$usr" "$usr" >"$tools/rustc"
        chmod +x "$tools/rustc"
        # Debian's compiler brings libraries that the system lacks, and none may replace the system's own.
        mkdir -p "$tools/rust/libs"
        ln -sf "$usr"/lib/*/lib{rustc_driver,LLVM,std-,z3,edit,git2,http_parser,mbed,ssh2}* "$tools/rust/libs"
        LD_LIBRARY_PATH=$tools/rust/libs RUSTC=$tools/rustc RUSTC_BOOTSTRAP=1 CARGO=$usr/bin/cargo \
            CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-target}/cross "$usr/bin/cargo" "${@:2}" -Zbuild-std=std,panic_unwind
    fi
}

# write_erl OTP [FLAG...]: gives the OTP in that folder a launcher that starts its own VM.
write_erl() {
    rm "$1/bin/erl"
    printf '#!/bin/sh\nexport ROOTDIR="%s" BINDIR="%s" EMU=beam PROGNAME=erl\nexec "$BINDIR/erlexec" %s "$@"\n' \
        "$1" "$(echo "$1"/erts-*/bin)" "${*:2}" >"$1/bin/erl"
    chmod +x "$1/bin/erl"
}

# compile_with_tests APP: compiles the application and its EUnit tests into that new folder, with no library.
compile_with_tests() {
    rm -rf "$1"
    mkdir -p "$1"/{ebin,priv}
    cp -R src "$1"
    cp src/cuckoo_filter.app.src "$1/ebin/cuckoo_filter.app"
    find src "$PWD/test" -name '*.erl' -exec erlc -Werror +debug_info -pa "$1/ebin" -o "$1/ebin" {} +
}
