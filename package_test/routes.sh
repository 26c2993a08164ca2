# The cases for other ways to build than a plain dependency, and for other platforms. `run` sources this.

no_cargo=$(path_without cargo rustc rustup)
installed() { echo _build/*/lib/cuckoo_filter/priv/cuckoo_nif.so; }

# An Erlang library with the README's line, for which mix runs `rebar3 bare compile`.
mkdir -p "$moved/library/src"
echo "{deps, [{cuckoo_filter, {git, \"file://$repository\", {branch, \"main\"}}}]}." >"$moved/library/rebar.config"
echo '{application, library, [{description, ""}, {vsn, "1.0.0"}, {applications, [kernel, stdlib, cuckoo_filter]}]}.' >"$moved/library/src/library.app.src"
# Mix gives rebar3 its paths without quotes, so this application is not in a folder with a space.
work=$(mktemp -d "$moved/work.XXXXXX") MIX_REBAR3=$(command -v rebar3) PATH=$no_cargo CUCKOO_FILTER_NIF=$library \
    check_release mix library "with the Elixir module, at the first build"

# As Nix does it.
unpack "$work/packaged"
cd "$work/packaged"
PATH=$no_cargo MIX_ENV=prod quietly mix compile --no-deps-check
mkdir "$work/store" "$work/store/cuckoo_filter"
cp -RH _build/prod/lib/cuckoo_filter/{ebin,priv,src} "$work/store/cuckoo_filter"
cd "$work/store"
ERL_LIBS=$work/store quietly elixir -e 'true = CuckooFilter.contains?(CuckooFilter.from_enumerable([1]), 1)'
pass "a packager finds the application in _build/prod"

# As erlang.mk does it: it evaluates the script, and runs the hook from a Makefile, without rebar3's variables.
unpack "$work/deps/cuckoo_filter"
cd "$work/deps/cuckoo_filter"
erl -noshell -eval '{ok, Config} = file:script("rebar.config.script", [{'"'CONFIG'"', []}, {'"'SCRIPT'"', "rebar.config.script"}]),
    [{compile, Hook}] = proplists:get_value(pre_hooks, Config),
    ok = file:write_file("Makefile", ["pre-app::\n\tCC=$(CC) ", string:replace(Hook, "$", "$$", all), "\n"]), halt().'
# Where /bin is /usr/bin, the wrong path works too, so this escript notes that it was the one from PATH.
with_escript=$(path_without cargo rustc rustup escript)
printf '#!/bin/sh\ntouch ran\nexec "%s" "$@"\n' "$(command -v escript)" >"$with_escript/escript"
chmod +x "$with_escript/escript"
PATH=$with_escript REBAR_DEPS_DIR=$work/deps quietly make
[ -e ran ] && cmp priv/cuckoo_nif.so "$library" || fail "the hook did not install the library"
pass "the hook runs without ERLANG_ROOT_DIR"

export NIF_IN_DEPS=$first
new_app mix git
PATH=$no_cargo quietly mix run -e 'Probe.run()'
cmp "$(installed)" "$first" || fail "system_env was ignored"
PATH=$no_cargo quietly mix run -e 'Probe.run()'
! grep Compiling "$work/log" || fail "mix compiled again"
unset NIF_IN_DEPS
pass "system_env in the deps line counts, and compiles once"

cp "$library" "$work/own.so"
CUCKOO_FILTER_NIF=$work/own.so refuses "has no checksum beside it.* If you built the library yourself, run:" mix compile
quietly sh -c "$(grep sha256sum "$work/log")"
CUCKOO_FILTER_NIF=$work/own.so quietly mix compile
{ printf '\377\376'; sha256sum <"$work/own.so" | tr a-f A-F | iconv -t UTF-16LE; } >"$work/own.so.sha256"
CUCKOO_FILTER_NIF=$work/own.so quietly mix compile
pass "a library without a checksum comes with the command that makes one"

# bundle TARGET FILE: puts that file into the application's package, as its library for that target.
bundle() {
    local name=vendor/prebuilt/$(basename "${library%"$host.so"}")$1.so
    cp "$2" "$name"
    sha256sum <"$name" >"$name.sha256"
}

# A cargo that notes how it was called, takes $CARGO_SECONDS, and builds $second.
mock_cargo=$(path_without cargo rustc rustup)
cat >"$mock_cargo/cargo" <<END
#!/bin/sh
[ "\$1" = build ] || exec printf 'cargo 99.0.0\nhost: %s\n' "$host"
{ echo "\$@"; env; } >"$work/cargo.log"
echo "   Compiling cuckoo_core v0.0.0"
sleep "\${CARGO_SECONDS:-0}"
while [ "\$1" != --target ]; do shift; done
mkdir -p "\$4/\$2/release"
cp "$second" "\$4/\$2/release/libcuckoo_nif.so"
END
chmod +x "$mock_cargo/cargo"
unset CARGO_TARGET_DIR

new_app mix tarball
[[ $host = aarch64* ]] && other=x86_64 || other=aarch64
bundle "$other-unknown-linux-gnu" "$(edited "$for_other_cpu")"
PATH=$no_cargo quietly mix compile
PATH=$no_cargo TARGET_ARCH=$other TARGET_OS=linux TARGET_ABI=gnu quietly mix compile
cmp "$(installed)" "$work/edited.so" || fail "the variables of Nerves were ignored"
export TARGET_ARCH=riscv64 TARGET_OS=linux TARGET_ABI=gnu
PATH=$no_cargo refuses "cargo is not on PATH.* for riscv64gc-unknown-linux-gnu" mix compile
PATH=$mock_cargo CC=/toolchain/gcc quietly mix compile
grep -q -- "--target riscv64gc-unknown-linux-gnu" "$work/cargo.log" &&
    grep -qx CARGO_TARGET_RISCV64GC_UNKNOWN_LINUX_GNU_LINKER=/toolchain/gcc "$work/cargo.log" || fail "cargo got no target or linker"
unset TARGET_ARCH TARGET_OS TARGET_ABI
pass "the variables of Nerves choose the library, or the build fails"

new_app mix tarball
bundle "$host" "$(edited "$for_later_glibc")"
PATH=$no_cargo refuses "does not load here.* needs a newer C library.* cargo is not on PATH" mix compile
[ ! -e "$(installed)" ] || fail "a library that does not load was left installed"
echo 'void *nif_init(void) { __builtin_trap(); }' | cc -shared -x c -o "$work/crash.so" -
bundle "$host" "$work/crash.so"
(ulimit -c 0 && PATH=$mock_cargo CARGO_SECONDS=6 quietly mix compile)
grep -q "does not load here.* crashed a VM" "$work/log" && cmp "$(installed)" "$second" || fail "cargo did not stand in"
pass "a bundled library that does not load is explained, and cargo builds another"

grep -q "This happens once" "$work/log" && grep -q "after 5 s: Compiling cuckoo_core" "$work/log" || fail "no progress was shown"
pass "a long build shows its progress"

# The file that Alpine has, and the one that other systems link it to.
for libc in /lib/ld-musl-x86_64.so.1 /usr/lib/x86_64-linux-musl/libc.so; do
    new_app mix tarball
    bundle "${host%gnu}musl" "$first"
    on_musl=$(path_without cargo rustc rustup cat)
    printf '#!/bin/sh\ncase $1 in /proc/*/maps) echo "7f00-7f10 r-xp 0 fe:00 1  %s" ;; *) exec "%s" "$@" ;; esac\n' \
        "$libc" "$(command -v cat)" >"$on_musl/cat"
    chmod +x "$on_musl/cat"
    PATH=$on_musl quietly mix compile
    cmp "$(installed)" "$first" || fail "$libc was not taken for musl"
done
pass "musl is recognised in both layouts"

check() { "$checkout/scripts/check-library" "$host" "$1"; }
quietly check "$library"
refuses "is for $other" check "$(edited "$for_other_cpu")"
refuses "needs glibc 2.99" check "$(edited 'binary:replace(Bytes, <<"GLIBC_2.28">>, <<"GLIBC_2.99">>, [global])')"
refuses "does not export nif_init" check "$(edited 'binary:replace(Bytes, <<"nif_init">>, <<"nif_inix">>, [global])')"
refuses "imports libz.so.6" check "$(edited 'binary:replace(Bytes, <<"libc.so.6">>, <<"libz.so.6">>, [global])')"
pass "the bundled library runs on glibc 2.28, and one that is unfit is not packaged"
