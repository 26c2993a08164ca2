%% The platform that the library is for. Platforms go by Rust's names for its targets.
-module(build_target).

-export([wanted/0, asked_for/0, is_cross/0, is_windows/1, cross_linker/0]).

-spec wanted() -> string().
wanted() ->
    case asked_for() of
        "" -> this_vm();
        Target -> Target
    end.

%% The target that cargo's variable names, or else those of Nerves. `""' if none does.
-spec asked_for() -> string().
asked_for() ->
    case [build_os:setting(Name) || Name <- ["CARGO_BUILD_TARGET", "TARGET_ARCH", "TARGET_OS", "TARGET_ABI"]] of
        %% Make has a TARGET_ARCH of its own, so that one means nothing alone.
        ["", Cpu, Os, Abi] when Cpu =/= "", Os =/= "" -> name(Cpu, Os, Abi);
        [Target | _] -> Target
    end.

-spec is_cross() -> boolean().
is_cross() ->
    wanted() =/= this_vm().

-spec is_windows(string()) -> boolean().
is_windows(Target) ->
    build_os:contains(Target, "windows").

%% Nerves names its cross-compiler in `CC', which cargo does not look at.
-spec cross_linker() -> string().
cross_linker() ->
    case build_os:setting("TARGET_OS") =/= "" andalso is_cross() of
        true -> build_os:setting("CC");
        false -> ""
    end.

-spec this_vm() -> string().
this_vm() ->
    [Cpu | _] = string:lexemes(erlang:system_info(system_architecture), "-"),
    case {os:type(), erlang:system_info(wordsize)} of
        {{win32, _}, 8} when Cpu =:= "win32" -> name("x86_64", "windows", "");
        {{win32, _}, 8} -> name(Cpu, "windows", "");
        {{unix, Os}, 8} -> name(Cpu, atom_to_list(Os), "");
        _ -> "32-bit"
    end.

-spec name(Cpu :: string(), Os :: string(), Abi :: string()) -> string().
name("amd64", Os, Abi) -> name("x86_64", Os, Abi);
name("arm64", Os, Abi) -> name("aarch64", Os, Abi);
name("riscv64", Os, Abi) -> name("riscv64gc", Os, Abi);
name(Cpu, "linux", "") -> name(Cpu, "linux", c_library());
name(Cpu, "linux", Abi) -> Cpu ++ "-unknown-linux-" ++ Abi;
name(Cpu, Os, _) when Os =:= "darwin"; Os =:= "macos" -> Cpu ++ "-apple-darwin";
%% A library for this target needs only Windows' own DLLs, so it suits a VM from any compiler.
name(Cpu, "windows", _) -> Cpu ++ "-pc-windows-gnullvm";
name(Cpu, Os, _) -> Cpu ++ "-unknown-" ++ Os.

%% The one that this VM has loaded. The file of musl is `ld-musl-*' on Alpine, and `libc.so' elsewhere.
-spec c_library() -> string().
c_library() ->
    Loaded = unicode:characters_to_binary(os:cmd("cat /proc/" ++ os:getpid() ++ "/maps")),
    case build_os:capture(Loaded, "(/ld-musl-|/libc\\.so$)") of
        [] -> "gnu";
        [_] -> "musl"
    end.
