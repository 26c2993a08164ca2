%% Where the native library is, and what to tell callers if it cannot be loaded.
-module(cuckoo_filter_library).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([locate/0, settle/3, failure/0, cause/0]).

-type explanation() :: {Cause :: unicode:chardata(), Cure :: string()}.

%% The library's file, and the version that it must have.
-spec locate() -> {file:filename(), string()}.
locate() ->
    _ = application:load(cuckoo_filter),
    Version =
        case application:get_key(cuckoo_filter, vsn) of
            {ok, Known} -> Known;
            undefined -> "(unknown: cuckoo_filter.app is not on the code path)"
        end,
    Places = places(),
    {hd(lists:filter(fun filelib:is_regular/1, Places) ++ Places), Version}.

%% The places to look, in order. All but the first are for escripts, whose applications are in an archive.
-spec places() -> [file:filename()].
places() ->
    Name =
        case os:type() of
            {win32, _} -> "cuckoo_nif.dll";
            {unix, _} -> "cuckoo_nif.so"
        end,
    Given =
        case os:getenv("CUCKOO_FILTER_NIF", "") of
            "" -> [];
            Path -> [Path]
        end,
    [filename:join(priv_dir(), Name) | Given] ++ [filename:join([Dir, "priv", Name]) || Dir <- script_dirs()].

%% The code server knows an application only by a folder that is named after it.
-spec priv_dir() -> file:filename().
priv_dir() ->
    case {code:priv_dir(cuckoo_filter), code:which(?MODULE)} of
        {{error, bad_name}, Beam} when is_list(Beam) -> filename:join(filename:dirname(filename:dirname(Beam)), "priv");
        {{error, bad_name}, _} -> "priv";
        {Dir, _} -> Dir
    end.

%% The running escript's folder, and that of the file that it is a link to.
-spec script_dirs() -> [file:filename()].
script_dirs() ->
    %% The variable is not enough, because this VM may have inherited it from an escript that started it.
    case {os:getenv("ESCRIPT_NAME"), init:get_plain_arguments()} of
        {Script, [Script | _]} ->
            Dir = filename:absname(filename:dirname(Script)),
            case file:read_link(Script) of
                {ok, Target} -> [Dir, filename:dirname(filename:absname(Target, Dir))];
                {error, _} -> [Dir]
            end;
        _ ->
            []
    end.

%% Returns the result for the NIF module's `on_load'. If `on_load' failed, callers would see only `undef'. So it
%% succeeds even without a library, and each call then raises an error that says why. The exception is an
%% upgrade, which fails so that the working module stays loaded.
-spec settle(ok | {error, {atom(), string()}}, file:filename(), string()) -> ok | {error, {atom(), string()}}.
settle(ok, _, _) ->
    _ = persistent_term:erase(?MODULE),
    ok;
settle({error, {Reason, Detail}}, Path, Version) ->
    Explanation = explain(Reason, Detail, Path, Version),
    case Reason =:= upgrade orelse (erlang:module_loaded(cuckoo_filter_nif) andalso failure() =:= "") of
        true -> {error, {Reason, message(Explanation)}};
        false -> persistent_term:put(?MODULE, Explanation)
    end.

%% What is wrong and what to do, or `""' if the library is loaded.
-spec failure() -> string().
failure() ->
    message(persistent_term:get(?MODULE, none)).

%% As `failure/0', without what to do. The build script asks this, and has a cure of its own.
-spec cause() -> unicode:chardata().
cause() ->
    element(1, persistent_term:get(?MODULE, {"", ""})).

-spec message(explanation() | none) -> string().
message(none) ->
    "";
message({Cause, Cure}) ->
    lists:flatten(io_lib:format("cuckoo_filter cannot load its native library: ~ts ~ts", [Cause, Cure])).

-spec explain(atom(), string(), file:filename(), string()) -> explanation().
explain(upgrade, _, Path, _) ->
    {[Path, " cannot take over from the one that is loaded."], "Restart the VM to change the native code."};
explain(Reason, Detail, Path, Version) when Reason =:= load; Reason =:= bad_lib ->
    {
        [Path, " is not the native library of cuckoo_filter ", Version, " (", Detail, ")."],
        "Compile cuckoo_filter again, or get the library of this version."
    };
explain(_, Detail, Path, _) ->
    case filelib:is_regular(Path) of
        true ->
            {
                [Path, misfit(cpu(Path), Detail), " (", Detail, ")."],
                "Build the application on a system like this one, with CUCKOO_FILTER_BUILD=1 if no bundled library "
                "suits it."
            };
        false ->
            {
                ["there is none at ", lists:join(" or ", lists:uniq(places())), "."],
                "Compile cuckoo_filter again. For an escript, copy the compiled application's priv folder beside the "
                "script, or set CUCKOO_FILTER_NIF to the library."
            }
    end.

-spec misfit(string() | unknown, string()) -> unicode:chardata().
misfit(Cpu, Detail) ->
    Platform = erlang:system_info(system_architecture),
    case {string:find(Detail, "GLIBC_"), Cpu =:= unknown orelse lists:prefix(Cpu, Platform)} of
        {nomatch, true} -> [" is damaged, or was built for another system than ", Platform];
        {nomatch, false} -> [" was built for another architecture, ", Cpu, ", and this VM is ", Platform];
        _ -> " needs a newer C library than this system has"
    end.

%% Reads the CPU from the file's header. For a library of another CPU, the system's loader only says that the
%% file does not exist.
-spec cpu(file:filename()) -> string() | unknown.
cpu(Path) ->
    case file:read_file(Path) of
        {ok, <<127, "ELF", _:14/binary, 62:16/little, _/binary>>} -> "x86_64";
        {ok, <<127, "ELF", _:14/binary, 183:16/little, _/binary>>} -> "aarch64";
        _ -> unknown
    end.
