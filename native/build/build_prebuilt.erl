%% Libraries that were built elsewhere: reading one with its checksum, and seeing whether it loads.
-module(build_prebuilt).

-export([bundled/2, read/1, try_loading/1, load_here/2]).

-spec bundled(Root :: string(), Target :: string()) -> binary() | none.
bundled(Root, Target) ->
    Dir = filename:join(Root, "prebuilt"),
    case filelib:wildcard("cuckoo_nif-*-" ++ Target ++ ".{so,dll}", Dir) of
        [File] -> read(filename:join(Dir, File));
        _ -> none
    end.

-spec read(string()) -> binary().
read(Path) ->
    filename:pathtype(Path) =:= absolute orelse
        build_os:fail("CUCKOO_FILTER_NIF must be an absolute path, not ~ts", [Path]),
    Library = build_os:read(Path),
    string:equal(checksum(Path), binary:encode_hex(crypto:hash(sha256, Library)), true) orelse
        build_os:fail("~ts does not match the checksum beside it. Fetch both again. ~ts", [Path, if_own(Path)]),
    Library.

-spec checksum(string()) -> string().
checksum(Path) ->
    filelib:is_regular(Path ++ ".sha256") orelse
        build_os:fail("~ts has no checksum beside it. Fetch its .sha256 file too. ~ts", [Path, if_own(Path)]),
    %% PowerShell writes UTF-16.
    Text = binary:replace(build_os:read(Path ++ ".sha256"), <<0>>, <<>>, [global]),
    lists:append(build_os:capture(Text, "([[:xdigit:]]{64})")).

-spec if_own(string()) -> io_lib:chars().
if_own(Path) ->
    Command =
        case os:type() of
            {unix, darwin} -> "shasum -a 256 \"~ts\"";
            {unix, _} -> "sha256sum \"~ts\"";
            {win32, _} -> "certutil -hashfile \"~ts\" SHA256"
        end,
    io_lib:format("If you built the library yourself, run:~n    " ++ Command ++ " > \"~ts.sha256\"", [Path, Path]).

%% Tries the library that is installed in `AppDir'. That takes another VM, which the library may crash.
-spec try_loading(string()) -> ok | {error, io_lib:chars()}.
try_loading(AppDir) ->
    Escript = os:find_executable("escript", filename:join(code:root_dir(), "bin")),
    Args = [filename:absname(escript:script_name()), "--try", filename:absname(AppDir)],
    case build_os:run(Escript, Args, [{env, [{"ERL_LIBS", false}]}]) of
        {0, _} -> ok;
        {1, Output} -> {error, build_os:text(Output)};
        {Status, Output} -> {error, io_lib:format("It crashed a VM (status ~b). ~ts", [Status, build_os:text(Output)])}
    end.

%% Runs in that VM. It loads the library with the application's own modules, and calls it.
-spec load_here(string(), string()) -> no_return().
load_here(Root, AppDir) ->
    {ok, [App]} = file:consult(filename:join(Root, "src/cuckoo_filter.app.src")),
    ok = application:load(App),
    Load = fun(Name) ->
        {ok, Module, Code} = compile:file(filename:join([Root, "src/native", Name]), [binary]),
        {module, _} = code:load_binary(Module, filename:join([AppDir, "ebin", Name ++ ".beam"]), Code)
    end,
    lists:foreach(Load, ["cuckoo_filter_library", "cuckoo_filter_nif"]),
    case cuckoo_filter_library:cause() of
        "" ->
            _ = cuckoo_filter_nif:xxh3(<<>>, false, false),
            halt(0);
        Cause ->
            io:put_chars(Cause),
            halt(1)
    end.
