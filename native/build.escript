#!/usr/bin/env escript
%% Puts the native library in priv/. Both mix and rebar3 run this before they compile.
%%
%%     escript native/build.escript [BUILD_DIR]
%%
%% With CUCKOO_FILTER_NIF set to a prebuilt library, it copies that and needs no cargo.
%% Otherwise cargo builds under CARGO_TARGET_DIR, BUILD_DIR or rebar3's build folder.
-mode(compile).

-spec main([string()]) -> ok.
main(Args) ->
    ok = io:setopts(standard_error, [{encoding, unicode}]),
    Root = filename:dirname(filename:dirname(filename:absname(escript:script_name()))),
    Library =
        case os:getenv("CUCKOO_FILTER_NIF", "") of
            "" -> read(build(Root, target_dir(Root, Args)));
            Prebuilt -> read_prebuilt(Prebuilt)
        end,
    Extension =
        case os:type() of
            {win32, _} -> ".dll";
            %% The VM looks for .so on macOS too.
            {unix, _} -> ".so"
        end,
    install(Library, filename:join([Root, "priv", "cuckoo_nif" ++ Extension])).

-spec target_dir(string(), [string()]) -> string().
target_dir(Root, Args) ->
    BuildDir =
        case Args of
            [Given] -> Given;
            [] -> os:getenv("REBAR_BUILD_DIR", filename:join(Root, "_build"))
        end,
    case os:getenv("CARGO_TARGET_DIR", "") of
        "" -> filename:absname(filename:join(BuildDir, "cuckoo_filter_cargo"));
        Dir -> filename:absname(Dir)
    end.

%% Always optimised, and for the target's baseline CPU.
-spec build(string(), string()) -> string().
build(Root, TargetDir) ->
    {Cargo, Host} = find_cargo(Root),
    Target = os:getenv("CARGO_BUILD_TARGET", Host),
    Args = ["build", "--release", "--locked", "--package", "cuckoo_nif", "--target", Target,
        "--target-dir", TargetDir],
    %% musl links statically unless told otherwise, and then makes no shared library.
    Env = [
        {"RUSTFLAGS", os:getenv("RUSTFLAGS", "") ++ " -C target-feature=-crt-static"}
     || contains(Target, "musl")
    ],
    Library = filename:join([TargetDir, Target, "release", library_name(Target)]),
    _ = filelib:is_file(Library) orelse io:format("Compiling the native library of cuckoo_filter~n"),
    case run(Cargo, Args, [{cd, Root}, {env, Env}]) of
        {0, _} -> Library;
        {_, Output} -> fail("cargo could not build the native library:~n~ts", [Output])
    end.

-spec library_name(string()) -> string().
library_name(Target) ->
    case {contains(Target, "windows"), contains(Target, "apple")} of
        {true, _} -> "cuckoo_nif.dll";
        {_, true} -> "libcuckoo_nif.dylib";
        _ -> "libcuckoo_nif.so"
    end.

-spec find_cargo(string()) -> {Cargo :: string(), Host :: string()}.
find_cargo(Root) ->
    [Least] = capture(read(filename:join(Root, "Cargo.toml")), "rust-version = \"(.+)\""),
    Advice = ["Install Rust ", Least, " or later with rustup (rustup update stable), "
        "or set CUCKOO_FILTER_NIF to a prebuilt library."],
    Cargo = os:find_executable("cargo"),
    Cargo =/= false orelse fail("cargo is not on PATH. ~ts", [Advice]),
    {_, About} = run(Cargo, ["--version", "--verbose"], [{cd, Root}]),
    case {capture(About, "^cargo (\\d+\\.\\d+)"), capture(About, "^host: (\\S+)")} of
        {[Version], Host} ->
            numbers(Version) >= numbers(Least) orelse fail("cargo ~ts is too old. ~ts", [Version, Advice]),
            {Cargo, lists:append(Host)};
        {[], _} ->
            fail("cargo does not work. ~ts~n~ts", [Advice, About])
    end.

-spec read_prebuilt(string()) -> binary().
read_prebuilt(Path) ->
    filename:pathtype(Path) =:= absolute orelse
        fail("CUCKOO_FILTER_NIF must be an absolute path, not ~ts", [Path]),
    Library = read(Path),
    Digest = string:lowercase(binary_to_list(binary:encode_hex(crypto:hash(sha256, Library)))),
    capture(read(Path ++ ".sha256"), "([0-9a-f]{64})") =:= [Digest] orelse
        fail("~ts does not match the checksum beside it. Fetch both again.", [Path]),
    Library.

%% By a rename: writing over a library that a VM has loaded would crash that VM.
-spec install(binary(), string()) -> ok.
install(Library, Path) ->
    case file:read_file(Path) of
        {ok, Library} ->
            ok;
        _ ->
            Temporary = Path ++ "." ++ os:getpid(),
            ok = filelib:ensure_dir(Path),
            ok = file:write_file(Temporary, Library),
            ok = file:change_mode(Temporary, 8#755),
            ok = file:rename(Temporary, Path)
    end.

-spec read(string()) -> binary().
read(Path) ->
    case file:read_file(Path) of
        {ok, Bytes} -> Bytes;
        {error, Reason} -> fail("cannot read ~ts: ~ts", [Path, file:format_error(Reason)])
    end.

-spec run(string(), [string()], list()) -> {Status :: integer(), Output :: binary()}.
run(Program, Args, Options) ->
    Port = open_port({spawn_executable, Program}, [{args, Args}, binary, exit_status, stderr_to_stdout | Options]),
    collect(Port, <<>>).

-spec collect(port(), binary()) -> {integer(), binary()}.
collect(Port, Output) ->
    receive
        {Port, {data, More}} -> collect(Port, <<Output/binary, More/binary>>);
        {Port, {exit_status, Status}} -> {Status, Output}
    end.

-spec capture(binary(), string()) -> [string()].
capture(Text, Pattern) ->
    case re:run(Text, Pattern, [multiline, {capture, all_but_first, list}]) of
        {match, Groups} -> Groups;
        nomatch -> []
    end.

-spec numbers(string()) -> [integer()].
numbers(Version) ->
    [list_to_integer(Part) || Part <- string:lexemes(Version, ".")].

-spec contains(string(), string()) -> boolean().
contains(Text, Part) ->
    string:find(Text, Part) =/= nomatch.

-spec fail(io:format(), [term()]) -> no_return().
fail(Format, Args) ->
    io:format(standard_error, "cuckoo_filter: " ++ Format ++ "~n", Args),
    halt(1).
