# Tools for other platforms, unpacked into the user's cache and installed nowhere. For bash, on
# Debian 12. Sourced by dist, test-arm and check-targets.

tools=${XDG_CACHE_HOME:-$HOME/.cache}/cuckoo_filter
# native/build.escript takes a bundled library only from this version on.
glibc=$(sed -n 's/^-define(LEAST_GLIBC, "\(.*\)")\./\1/p' native/build.escript)

# unpack_debs NAME ARCHITECTURE PACKAGE...: those packages and all that they need, in $tools/NAME.
unpack_debs() {
    local into=$tools/$1 state=$tools/$1.apt deb
    [ ! -d "$into" ] || return 0
    echo "Fetching ${*:3} for $2" >&2
    mkdir -p "$state/lists/partial" "$state/archives/partial"
    : >"$state/status"
    local apt=(apt-get -qq -o "APT::Architecture=$2" -o "APT::Architectures=$2" -o "APT::Sandbox::User=$(id -un)"
        -o "Dir::State=$state" -o "Dir::State::status=$state/status" -o "Dir::Cache=$state")
    "${apt[@]}" update >&2
    "${apt[@]}" install --yes --download-only --no-install-recommends "${@:3}" >&2
    for deb in "$state"/archives/*.deb; do dpkg-deb --extract "$deb" "$state/root"; done
    mv "$state/root" "$into"
    rm -r "$state"
}

# Zig is the linker: it carries every platform's C library, glibc in any version.
use_zig() {
    if [ ! -x "$tools/zig/bin/cargo-zigbuild" ]; then
        scripts/setup dist >&2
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
