%% Chooses the native library, and installs it.
-module(build_install).

-export([run/3]).

-spec run(Root :: string(), Mark :: string(), Dirs :: [string()]) -> ok.
run(Root, Mark, []) ->
    run(Root, Mark, build_folders:of_hook(Root));
run(Root, Mark, [AppDir, ToolDir]) ->
    Priv = build_folders:prepare(Root, AppDir),
    %% Cargo would take what it has linked on another system to be up to date.
    ["built", "for", Platform, _] = string:lexemes(Mark, "-"),
    Build = fun() -> build_cargo:build(Root, filename:join([ToolDir, "cuckoo_filter_cargo", Platform])) end,
    Library =
        case {build_os:setting("CUCKOO_FILTER_BUILD"), build_os:setting("CUCKOO_FILTER_NIF")} of
            {Forced, _} when Forced =/= "", Forced =/= "0", Forced =/= "false" -> Build();
            {_, ""} -> bundled_or(Build, Root, Priv, Mark);
            {_, Given} -> build_prebuilt:read(Given)
        end,
    install(Library, library(Priv)),
    %% Erlang libraries include "cuckoo_filter/src/cuckoo_filter.hrl", and mix links no src.
    Header = "src/cuckoo_filter.hrl",
    install(build_os:read(filename:join(Root, Header)), filename:join(AppDir, Header)),
    [ok = file:delete(filename:join(Priv, Old)) || Old <- filelib:wildcard("built-for-*", Priv), Old =/= Mark],
    install(<<>>, filename:join(Priv, Mark)).

%% The package's library for the target, unless there is none or it does not load.
-spec bundled_or(fun(() -> binary()), string(), string(), string()) -> binary().
bundled_or(Build, Root, Priv, Mark) ->
    case build_prebuilt:bundled(Root, build_target:wanted()) of
        none ->
            Build();
        Bundled ->
            IsKnown = filelib:is_regular(filename:join(Priv, Mark)) andalso is_installed(Bundled, library(Priv)),
            case IsKnown orelse build_target:is_cross() orelse loads(Bundled, Priv) of
                true -> Bundled;
                false -> Build()
            end
    end.

-spec loads(binary(), string()) -> boolean().
loads(Library, Priv) ->
    install(Library, library(Priv)),
    case build_prebuilt:try_loading(filename:dirname(Priv)) of
        ok ->
            true;
        {error, Why} ->
            ok = file:delete(library(Priv)),
            io:format("cuckoo_filter: the bundled library does not load here, so cargo will build one. ~ts~n", [Why]),
            false
    end.

%% The VM looks for .so on macOS too.
-spec library(string()) -> string().
library(Priv) ->
    case build_target:is_windows(build_target:wanted()) of
        true -> filename:join(Priv, "cuckoo_nif.dll");
        false -> filename:join(Priv, "cuckoo_nif.so")
    end.

-spec is_installed(binary(), string()) -> boolean().
is_installed(Bytes, Path) ->
    file:read_file(Path) =:= {ok, Bytes}.

%% By a rename: writing over a library that a VM has loaded would crash that VM.
-spec install(binary(), string()) -> ok.
install(Bytes, Path) ->
    case is_installed(Bytes, Path) of
        true ->
            ok;
        false ->
            Temporary = Path ++ "." ++ os:getpid(),
            _ = filelib:ensure_dir(Path),
            build_folders:check(file:write_file(Temporary, Bytes), Temporary),
            ok = file:change_mode(Temporary, 8#755),
            build_folders:check(file:rename(Temporary, Path), Path)
    end.
