%% The option `load': a filter that comes from a snapshot which its owner never writes. Only the owner calls `start/1'
%% and `reload/1', so an older file never replaces a newer one.
-module(cuckoo_filter_loader).

-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([start/1, reload/1, has_changed/1]).

%% A restart keeps the live filter. After a crash it must not fail, or the supervisor would give up.
-spec start(#owner{}) -> cuckoo_filter_startup:started().
start(#owner{name = Name, id = Id} = Owner) ->
    Live = cuckoo_filter_names:lookup(Name),
    case Live =/= undefined andalso cuckoo_filter_notes:get(Name, owner) of
        #ownership{id = Id, state = State} ->
            case State =:= stopped andalso has_changed(Owner) of
                true ->
                    cuckoo_filter_registrar:follow(Name),
                    load(Owner);
                false ->
                    {ok, live, Live}
            end;
        _ ->
            load(Owner)
    end.

-spec reload(#owner{}) -> ok | {error, rebuilding | system_limit | {bad_snapshot, binary(), cuckoo_filter:reason()}}.
reload(#owner{name = Name} = Owner) ->
    case cuckoo_filter_rebuild:is_running(Name) of
        true -> {error, rebuilding};
        false -> cuckoo_filter_events:span(rebuild, Name, fun() -> replace(Owner) end)
    end.

-spec replace(#owner{}) -> ok | {error, system_limit | {bad_snapshot, binary(), cuckoo_filter:reason()}}.
replace(#owner{name = Name, load = Path} = Owner) ->
    Had = [cuckoo_filter_nif:size(Ref) || #cuckoo_filter{ref = Ref} <- [cuckoo_filter_names:lookup(Name)]],
    cuckoo_filter_registrar:follow(Name),
    try load(Owner) of
        {ok, _, #cuckoo_filter{ref = Ref}} ->
            case {Had, cuckoo_filter_nif:size(Ref)} of
                {[Size], 0} when Size > 0 -> cuckoo_filter_fill:warn(Name, {empty_file, Size, Path});
                _ -> ok
            end;
        Error ->
            cuckoo_filter_outcomes:note(Name, fill, Error)
    catch
        error:{cuckoo_filter_fault, out_of_memory} -> cuckoo_filter_outcomes:note(Name, fill, {error, system_limit})
    after
        cuckoo_filter_fill:note_end(Name)
    end.

%% The stamp is taken first, so that a file which changes meanwhile is loaded again.
-spec load(#owner{}) -> cuckoo_filter_startup:started().
load(#owner{name = Name, load = Path, options = Options} = Owner) ->
    Stamp = cuckoo_filter_nif:last_checksums(Path),
    Made = cuckoo_filter_snapshot:made(cuckoo_filter_nif:load(Path), Path),
    case cuckoo_filter_snapshot:open(Made, maps:get(hash_function, Options, undefined)) of
        {ok, Filter} ->
            cuckoo_filter_ownership:give_name(Filter, Owner),
            cuckoo_filter_notes:put(Name, loaded, Stamp),
            ok = cuckoo_filter_outcomes:note(Name, fill, ok),
            {ok, loaded, cuckoo_filter_names:whereis(Name)};
        {error, Reason} ->
            {error, {bad_snapshot, Path, Reason}}
    end.

%% It goes by the contents. A file's time may have whole seconds only, and changes when the same list is copied again.
-spec has_changed(#owner{}) -> boolean().
has_changed(#owner{name = Name, load = Path}) ->
    cuckoo_filter_notes:get(Name, loaded) =/= cuckoo_filter_nif:last_checksums(Path).
