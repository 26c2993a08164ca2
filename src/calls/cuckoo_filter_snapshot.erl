%% Writes snapshots, and makes filters from them.
-module(cuckoo_filter_snapshot).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([export/1, import/2, from_binary/2, save/2, load/2, open/2, checksum/1, target/1, native_path/1]).

-define(MOST_LINKS, 64).

-type opened() :: {ok, #cuckoo_filter{}} | {error, cuckoo_filter:snapshot_error() | file:posix()}.

-spec export(term()) -> binary().
export(Filter) ->
    Ref = cuckoo_filter_handle:ref(Filter),
    ?IN_TURN(export(Ref)).

-spec import(term(), term()) -> ok | {error, cuckoo_filter:import_error()}.
import(FilterOrName, Binary) ->
    Filter = #cuckoo_filter{ref = Ref} = cuckoo_filter_handle:alone(cuckoo_filter_handle:resolve(FilterOrName)),
    cuckoo_filter_expiry:notice_loss_of_owner(Filter),
    case ?IN_TURN(import(Ref, checked_binary(Binary))) of
        ok -> cuckoo_filter_succession:follow(FilterOrName, Filter, ok, fun(_) -> {error, incompatible} end);
        Error -> Error
    end.

-spec from_binary(term(), term()) -> opened().
from_binary(Binary, Options) ->
    Identity = cuckoo_filter_options:identity(Options),
    adopt(cuckoo_filter_nif:from_binary(checked_binary(Binary)), Identity).

-spec save(term(), term()) -> ok | {error, file:posix()}.
save(Filter, Path) ->
    Ref = cuckoo_filter_handle:ref(Filter),
    ?IN_TURN(save(Ref, native_path(Path))).

-spec load(term(), term()) -> opened().
load(Path, Options) ->
    Identity = cuckoo_filter_options:identity(Options),
    adopt(cuckoo_filter_nif:load(native_path(Path)), Identity).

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

%% Returns the file that a path leads to, after following symbolic links.
-spec target(binary()) -> binary().
target(Path) ->
    target(Path, ?MOST_LINKS).

-spec target(binary(), non_neg_integer()) -> binary().
target(Path, Links) ->
    case Links > 0 andalso file:read_link_all(Path) of
        {ok, Next} ->
            target(filename:absname(native_path(Next), filename:dirname(Path)), Links - 1);
        _ ->
            Path
    end.

%% The last 8 bytes of a snapshot or a journal, which are a checksum.
-spec checksum(binary()) -> binary() | none.
checksum(Path) ->
    Size = filelib:file_size(Path),
    case Size >= 8 andalso file:open(Path, [read, raw, binary]) of
        {ok, File} ->
            Last = file:pread(File, Size - 8, 8),
            _ = file:close(File),
            case Last of
                {ok, Bytes} -> Bytes;
                _ -> none
            end;
        _ ->
            none
    end.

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
