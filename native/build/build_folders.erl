%% Where each build tool compiles the application, and making its priv folder fit to install into.
-module(build_folders).

-include_lib("kernel/include/file.hrl").

-export([of_hook/1, prepare/2, check/2]).

%% Returns the folder of the compiled application, and one for cargo to work in.
-spec of_hook(string()) -> [string()].
of_hook(Root) ->
    %% This is how mix runs rebar3. Any other rebar3 may only have inherited the variable.
    OutDir = build_os:setting("REBAR_BARE_COMPILER_OUTPUT_DIR"),
    case OutDir =/= "" andalso is_same(build_os:setting("REBAR_ROOT_DIR"), Root) of
        true -> [OutDir, filename:dirname(filename:dirname(OutDir))];
        false -> [linked_or(Root), build_os:setting("REBAR_BUILD_DIR", filename:join(Root, "_build"))]
    end.

%% A fetched dependency is compiled in place. Any other is compiled where its src is linked to.
-spec linked_or(string()) -> string().
linked_or(Root) ->
    Parents = [build_os:setting(Name) || Name <- ["REBAR_CHECKOUTS_OUT_DIR", "REBAR_DEPS_DIR"]],
    Dirs = [filename:join(Parent, "cuckoo_filter") || Parent <- Parents, Parent =/= ""],
    hd([Dir || Dir <- Dirs, is_same(filename:join(Dir, "src"), filename:join(Root, "src"))] ++ [Root]).

%% Returns the priv folder. The tools link that to the sources', which every environment would then share.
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

-spec check(ok | {error, file:posix()}, string()) -> ok.
check(ok, _) ->
    ok;
check({error, Reason}, Path) ->
    build_os:fail(
        "cannot write the native library to ~ts (~ts). The build tool compiles there: make it writable. "
        "On Windows, also stop any VM that has loaded the library.",
        [Path, file:format_error(Reason)]
    ).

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
    not filelib:is_dir(Priv) orelse
        build_os:fail("remove ~ts: it would take the place of this build's library.", [Priv]).

-spec is_same(string(), string()) -> boolean().
is_same(A, B) ->
    case {file:read_file_info(A), file:read_file_info(B)} of
        %% Windows has no inodes.
        {{ok, #file_info{inode = 0}}, _} ->
            string:equal(filename:absname(A), filename:absname(B), true);
        {{ok, #file_info{inode = Inode, major_device = Disk}}, {ok, #file_info{inode = Inode, major_device = Disk}}} ->
            true;
        _ ->
            false
    end.
