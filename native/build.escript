#!/usr/bin/env escript
%% Puts the native library into priv/ of the compiled application, never into the sources.
%% Both build tools run this before they compile. docs/building.md has the settings.
%%
%%     escript native/build.escript MARK APP_DIR BUILD_DIR     (mix)
%%     escript native/build.escript MARK                       (rebar3, whose variables say where)
%%
%% MARK is the result of request.script.
-mode(compile).

-include_lib("kernel/include/file.hrl").

%% What scripts/dist links the bundled libraries against.
-define(LEAST_GLIBC, "2.28").

-spec main([string()]) -> ok.
main([Mark | Args]) ->
    %% So that paths are printed with the bytes that they have.
    ok = io:setopts(standard_error, [{encoding, file:native_name_encoding()}]),
    Root = filename:dirname(filename:dirname(filename:absname(escript:script_name()))),
    [AppDir, ToolDir] =
        if
            Args =:= [] -> rebar_dirs(Root);
            true -> Args
        end,
    %% Cargo would take what it has linked on another system to be up to date.
    ["built", "for", Platform, _] = string:lexemes(Mark, "-"),
    BuildDir = filename:join([ToolDir, "cuckoo_filter_cargo", Platform]),
    Priv = prepare(Root, AppDir),
    Library =
        case {setting("CUCKOO_FILTER_BUILD"), setting("CUCKOO_FILTER_NIF")} of
            {Forced, _} when Forced =/= "", Forced =/= "0", Forced =/= "false" -> build(Root, BuildDir);
            {_, ""} -> bundled_or_built(Root, BuildDir);
            {_, Prebuilt} -> read_prebuilt(Prebuilt)
        end,
    [ok = file:delete(filename:join(Priv, Old)) || Old <- filelib:wildcard("built-for-*", Priv), Old =/= Mark],
    %% The VM looks for .so on macOS too.
    install(Library, filename:join(Priv, if_windows("cuckoo_nif.dll", "cuckoo_nif.so"))),
    install(<<>>, filename:join(Priv, Mark)).

%% A fetched dependency is compiled in place. Any other is compiled where its src is linked to.
-spec rebar_dirs(string()) -> [string()].
rebar_dirs(Root) ->
    Dirs = [filename:join(setting(Name), "cuckoo_filter") || Name <- ["REBAR_CHECKOUTS_OUT_DIR", "REBAR_DEPS_DIR"]],
    Ours = [Dir || Dir <- Dirs, is_same(filename:join(Dir, "src"), filename:join(Root, "src"))],
    [hd(Ours ++ [Root]), os:getenv("REBAR_BUILD_DIR", filename:join(Root, "_build"))].

%% Both tools link priv/ to the sources', which every environment would then share.
-spec prepare(string(), string()) -> string().
prepare(Root, AppDir) ->
    [Shared, Priv] = [filename:join(Dir, "priv") || Dir <- [Root, AppDir]],
    _ = remove_link(Priv),
    is_same(Root, AppDir) orelse remove_shared(Shared),
    Probe = filename:join(Priv, "probe." ++ os:getpid()),
    _ = filelib:ensure_dir(Probe),
    check(file:write_file(Probe, <<>>), Priv),
    ok = file:delete(Probe),
    Priv.

%% On Windows a link to a folder is deleted as a folder is.
-spec remove_link(string()) -> ok | {error, term()}.
remove_link(Path) ->
    case file:read_link(Path) of
        {ok, _} ->
            case file:delete(Path) of
                ok -> ok;
                {error, _} -> file:del_dir(Path)
            end;
        {error, _} ->
            ok
    end.

-spec remove_shared(string()) -> true.
remove_shared(Priv) ->
    _ = [file:delete(filename:join(Priv, File)) || File <- filelib:wildcard("{cuckoo_nif.*,built-for-*}", Priv)],
    _ = file:del_dir(Priv),
    not filelib:is_dir(Priv) orelse fail("remove ~ts: it would take the place of this build's library.", [Priv]).

-spec is_same(string(), string()) -> boolean().
is_same(A, B) ->
    case {file:read_file_info(A), file:read_file_info(B)} of
        %% Windows has no inodes.
        {{ok, #file_info{inode = 0}}, _} ->
            filename:absname(A) =:= filename:absname(B);
        {{ok, #file_info{inode = Inode, major_device = Disk}}, {ok, #file_info{inode = Inode, major_device = Disk}}} ->
            true;
        _ ->
            false
    end.

-spec bundled_or_built(string(), string()) -> binary().
bundled_or_built(Root, BuildDir) ->
    Dir = filename:join(Root, "prebuilt"),
    case filelib:is_dir(Dir) andalso filelib:wildcard("cuckoo_nif-*-" ++ target(this_platform()) ++ ".{so,dll}", Dir) of
        [Bundled] -> read_prebuilt(filename:join(Dir, Bundled));
        _ -> build(Root, BuildDir)
    end.

%% The VM's OS, CPU and C library, as Rust names them.
-spec this_platform() -> string().
this_platform() ->
    Cpu =
        case {string:lexemes(erlang:system_info(system_architecture), "-"), erlang:system_info(wordsize)} of
            {[Name | _], 8} when Name =:= "x86_64"; Name =:= "amd64"; Name =:= "win32" -> "x86_64";
            {[Name | _], 8} when Name =:= "aarch64"; Name =:= "arm64" -> "aarch64";
            {[Name | _], _} -> "other_" ++ Name
        end,
    case os:type() of
        {unix, linux} -> Cpu ++ "-unknown-linux-" ++ c_library();
        {unix, darwin} -> Cpu ++ "-apple-darwin";
        {win32, _} -> Cpu ++ "-pc-windows-msvc";
        {_, Other} -> Cpu ++ "-unknown-" ++ atom_to_list(Other)
    end.

-spec c_library() -> string().
c_library() ->
    Loaded = unicode:characters_to_binary(os:cmd("cat /proc/" ++ os:getpid() ++ "/maps; getconf GNU_LIBC_VERSION")),
    case {capture(Loaded, "(ld-musl)"), capture(Loaded, "^glibc (\\d+\\.\\d+)")} of
        {[_], _} -> "musl";
        {[], [Version]} -> map_get(numbers(Version) >= numbers(?LEAST_GLIBC), #{true => "gnu", false => "old"});
        {[], []} -> "unknown"
    end.

%% Always optimised, and for the target's baseline CPU.
-spec build(string(), string()) -> binary().
build(Root, BuildDir) ->
    {Cargo, Host} = find_cargo(Root),
    Target = target(Host),
    TargetDir = filename:absname(setting("CARGO_TARGET_DIR", BuildDir)),
    Args = [
        "build",
        "--release",
        "--locked",
        "--package",
        "cuckoo_nif",
        "--target",
        Target,
        "--target-dir",
        TargetDir,
        "--color",
        "never"
    ],
    %% musl links statically unless told otherwise, and then makes no shared library.
    Env = [{"RUSTFLAGS", setting("RUSTFLAGS") ++ " -C target-feature=-crt-static"} || contains(Target, "musl")],
    case run(Cargo, Args, [{cd, Root}, {env, [{"CARGO_TERM_QUIET", "false"} | Env]}]) of
        {0, _} -> read(filename:join([TargetDir, Target, "release", library_name(Target)]));
        {_, Output} -> fail("cargo could not build the native library:~n~ts", [text(Output)])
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
    Advice = [
        "Install Rust ",
        Least,
        " or later with rustup (rustup update stable), "
        "or set CUCKOO_FILTER_NIF to a prebuilt library."
    ],
    Cargo = os:find_executable("cargo"),
    Cargo =/= false orelse fail("cargo is not on PATH. ~ts", [Advice]),
    {_, About} = run(Cargo, ["--version", "--verbose"], [{cd, Root}]),
    case {capture(About, "^cargo (\\d+\\.\\d+)"), capture(About, "^host: (\\S+)")} of
        {[Version], Host} ->
            numbers(Version) >= numbers(Least) orelse fail("cargo ~ts is too old. ~ts", [Version, Advice]),
            {Cargo, lists:append(Host)};
        {[], _} ->
            fail("cargo does not work. ~ts~n~ts", [Advice, text(About)])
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
            check(file:write_file(Temporary, Library), Temporary),
            ok = file:change_mode(Temporary, 8#755),
            ok = file:rename(Temporary, Path)
    end.

-spec check(ok | {error, file:posix()}, string()) -> ok.
check(ok, _) ->
    ok;
check({error, Reason}, Path) ->
    fail(
        "cannot write the native library to ~ts (~ts). The build tool compiles there: make it writable.",
        [Path, file:format_error(Reason)]
    ).

-spec setting(string()) -> string().
setting(Name) ->
    os:getenv(Name, "").

%% An empty variable counts as unset.
-spec setting(string(), string()) -> string().
setting(Name, Default) ->
    case setting(Name) of
        "" -> Default;
        Value -> Value
    end.

-spec target(string()) -> string().
target(Default) ->
    setting("CARGO_BUILD_TARGET", Default).

-spec if_windows(Then, Else) -> Then | Else.
if_windows(Then, Else) ->
    case os:type() of
        {win32, _} -> Then;
        {unix, _} -> Else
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
        {Port, {data, More}} ->
            All = <<Output/binary, More/binary>>,
            _ =
                has_work(All) andalso not has_work(Output) andalso
                    io:format("Compiling the native library of cuckoo_filter~n"),
            collect(Port, All);
        {Port, {exit_status, Status}} ->
            {Status, Output}
    end.

-spec has_work(binary()) -> boolean().
has_work(CargoOutput) ->
    capture(CargoOutput, "^ *(Compiling|Downloading|Updating|Blocking) ") =/= [].

-spec capture(binary(), string()) -> [string()].
capture(Text, Pattern) ->
    case re:run(Text, Pattern, [multiline, {capture, all_but_first, list}]) of
        {match, Groups} -> Groups;
        nomatch -> []
    end.

%% A program's output has paths in it.
-spec text(binary()) -> string().
text(Bytes) ->
    case unicode:characters_to_list(Bytes, file:native_name_encoding()) of
        Text when is_list(Text) -> Text;
        _ -> binary_to_list(Bytes)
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
