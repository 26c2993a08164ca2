%% Writes snapshots, and makes filters from them.
-module(cuckoo_filter_snapshot).

-include_lib("kernel/include/logger.hrl").
-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([export/1, import/2, from_binary/2, save/2, load/2, open/2, made/2, native_path/1]).

-type opened() :: {ok, #cuckoo_filter{}} | {error, cuckoo_filter:load_error()}.

%% Whoever opened the snapshot of a filter that waits for its first fill would take it for a whole one.
-spec export(term()) -> binary().
export(FilterOrName) ->
    #cuckoo_filter{ref = Ref, is_filled = IsFilled} = cuckoo_filter_handle:resolve(FilterOrName),
    IsFilled orelse ?FAULT(not_ready),
    ?IN_TURN(export(Ref)).

-spec import(term(), term()) -> ok | {error, cuckoo_filter:import_error()}.
import(FilterOrName, Binary) ->
    Filter = #cuckoo_filter{ref = Ref} = cuckoo_filter_handle:alone(cuckoo_filter_handle:resolve(FilterOrName)),
    cuckoo_filter_expiry:notice_loss_of_owner(Filter),
    case ?IN_TURN(import(Ref, checked_binary(Binary))) of
        ok ->
            cuckoo_filter_diversion:note_add(FilterOrName),
            Subject = cuckoo_filter_names:subject(FilterOrName),
            cuckoo_filter_succession:follow(Subject, Filter, ok, fun(_) -> {error, incompatible} end);
        Error ->
            Error
    end.

-spec from_binary(term(), term()) -> opened().
from_binary(Binary, Options) ->
    Identity = cuckoo_filter_options:identity(Options),
    adopt(cuckoo_filter_nif:from_binary(checked_binary(Binary)), Identity).

-spec save(term(), term()) -> ok | {error, cuckoo_filter:reason()}.
save(FilterOrName, Path) ->
    #cuckoo_filter{ref = Ref, name = Name, is_filled = IsFilled} =
        Filter = cuckoo_filter_handle:resolve_live(FilterOrName),
    File = native_path(Path),
    _ = is_path_of(Name, File) andalso cuckoo_filter_request:await_restart(Name),
    case IsFilled andalso saver(FilterOrName, Filter, File) of
        false ->
            {error, not_ready};
        none ->
            case ?IN_TURN(save(Ref, File)) of
                {error, in_use} -> {error, {path_in_use, Path}};
                Result -> Result
            end;
        Owner ->
            cuckoo_filter_request:ask_once(save, Owner, fun() -> save(FilterOrName, Path) end)
    end.

%% The filter's owner, if that has this file as its path. A name may have gone to a new filter since it was looked up.
-spec saver(term(), #cuckoo_filter{}, binary()) -> pid() | none.
saver(FilterOrName, #cuckoo_filter{name = Name} = Filter, File) ->
    Owned =
        case cuckoo_filter_names:entry(cuckoo_filter_names:subject(FilterOrName)) of
            undefined -> cuckoo_filter_names:owned_as(Filter);
            _ -> {value, Name}
        end,
    Owners = [
        Owner
     || {value, Each} <- [Owned], {Owner, Path} <- [cuckoo_filter_notes:claimant(Each)], is_same_file(Path, File)
    ],
    hd(Owners ++ [none]).

%% Whether the name's last owner had this file as its path.
-spec is_path_of(term(), binary()) -> boolean().
is_path_of(Name, File) ->
    case cuckoo_filter_notes:get(Name, files) of
        {Path, _} -> is_same_file(Path, File);
        undefined -> false
    end.

-spec is_same_file(binary() | undefined, binary()) -> boolean().
is_same_file(Path, File) ->
    case Path =/= undefined andalso cuckoo_filter_nif:resolve(Path) of
        {ok, _} = Target -> Target =:= cuckoo_filter_nif:resolve(File);
        _ -> false
    end.

-spec load(term(), term()) -> opened().
load(Path, Options) ->
    {Identity, File} = {cuckoo_filter_options:identity(Options), native_path(Path)},
    adopt(made(cuckoo_filter_nif:load(File), File), Identity).

%% Takes what was read from a path, and logs what was wrong with its journal.
-spec made(cuckoo_filter_nif:loaded(), binary()) -> cuckoo_filter_nif:made() | {error, cuckoo_filter:load_error()}.
made({error, {damaged_journal, Good}}, Path) ->
    ?LOG_ERROR(
        "cuckoo_filter: the journal ~ts is damaged. Its last good record ends at offset ~b. Restore it from a backup, "
        "or cut it to that length, which loses the writes after it.",
        [journal(Path), Good]
    ),
    {error, corrupt};
made({error, _} = Error, _) ->
    Error;
made({Made, 0}, _) ->
    Made;
made({Made, Ignored}, Path) ->
    ?LOG_WARNING(
        "cuckoo_filter: the last ~b bytes of the journal ~ts are ignored, because they are no whole record of its "
        "snapshot. That is harmless if a save was running or was killed. Otherwise the writes in them are lost.",
        [Ignored, journal(Path)]
    ),
    Made.

-spec journal(binary()) -> binary().
journal(Path) ->
    hd([<<Target/binary, ".journal">> || {ok, Target} <- [cuckoo_filter_nif:resolve(Path), {ok, Path}]]).

-spec adopt(cuckoo_filter_nif:made() | {error, Reason}, {term(), cuckoo_filter:hash_function() | undefined}) ->
    {ok, #cuckoo_filter{}} | {error, Reason | hash_function_required}.
adopt(Made, {Name, HashFunction}) ->
    case open(Made, HashFunction) of
        {ok, Filter} -> {ok, cuckoo_filter_handle:publish(Filter#cuckoo_filter{name = Name})};
        {error, hash_function_unwanted} -> ?FAULT(hash_function_unwanted);
        Error -> Error
    end.

%% Makes the record for a snapshot that has just been read. It has no name yet.
-spec open(cuckoo_filter_nif:made() | {error, Reason}, cuckoo_filter:hash_function() | undefined) ->
    {ok, #cuckoo_filter{}} | {error, Reason | hash_function_required | hash_function_unwanted}.
open({ok, Ref, _} = Made, HashFunction) ->
    Filter = cuckoo_filter_handle:wrap(Made, undefined, HashFunction),
    case {cuckoo_filter_nif:settings(Ref), HashFunction} of
        {#{custom_hash := true}, undefined} -> {error, hash_function_required};
        {#{custom_hash := false}, Fun} when Fun =/= undefined -> {error, hash_function_unwanted};
        _ -> {ok, Filter}
    end;
open({error, _} = Error, _) ->
    Error.

-spec checked_binary(term()) -> binary().
checked_binary(Binary) when is_binary(Binary) -> Binary;
checked_binary(_) -> ?FAULT(bad_binary).

%% A path as the bytes that the `file' module would give the system.
-spec native_path(term()) -> binary().
native_path(Path) when is_binary(Path) ->
    Path;
native_path(Path) ->
    try unicode:characters_to_binary(Path, unicode, file:native_name_encoding()) of
        Bytes when is_binary(Bytes) -> Bytes;
        _ -> ?FAULT(bad_path)
    catch
        error:badarg -> ?FAULT(bad_path)
    end.
