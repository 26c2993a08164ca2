%% Rebuilds a named filter while it is in use.
%%
%% During a rebuild the name stands for a `#rebuild{}', through which every add finds both filters (see
%% `cuckoo_filter_succession'). The registrar puts that record in place, and removes it at the end.
%%
%% The *first fill* of a filter that has its name already is a rebuild too. Its new filter begins as a copy of the old
%% one. So it keeps every write, and an attempt that fails leaves nothing behind.
-module(cuckoo_filter_rebuild).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([rebuild/3, refresh/1, refill/2, is_running/1, alike/1]).

-type result() :: {ok, #cuckoo_filter{}} | {error, cuckoo_filter:reason()}.
-type make() :: fun((Old :: #cuckoo_filter{}) -> #cuckoo_filter{} | unfilled).
-type fill() :: fun((#cuckoo_filter{}) -> cuckoo_filter_fill:outcome()).

-spec rebuild(term(), term(), term()) -> result().
rebuild(FilterOrName, Capacity, Fill) ->
    #cuckoo_filter{name = Name} = cuckoo_filter_handle:resolve_live(FilterOrName),
    is_function(Fill, 1) orelse ?FAULT(bad_fill),
    run(Name, fun(Old) -> resized(Old, Capacity) end, fun(New) -> cuckoo_filter_fill:call(Name, Fill, New) end).

%% Replaces a filter with what its owner's source or file has now.
-spec refresh(#cuckoo_filter{}) -> result().
refresh(#cuckoo_filter{name = Name} = Filter) ->
    case {cuckoo_filter_notes:get(Name, owner), cuckoo_filter_names:lookup(Name)} of
        {#ownership{state = running, source = load}, #cuckoo_filter{}} ->
            case cuckoo_filter_request:ask(reload, Filter) of
                ok -> {ok, cuckoo_filter_names:whereis(Name)};
                Error -> Error
            end;
        {#ownership{state = running, source = Source}, #cuckoo_filter{}} when Source =/= undefined ->
            refill(Name, Source);
        _ ->
            ?FAULT(no_source)
    end.

%% Rebuilds a filter from its owner's source.
-spec refill(term(), cuckoo_filter:source()) -> result().
refill(Name, Source) ->
    Result = run(Name, fun alike/1, fun(New) -> cuckoo_filter_fill:from_source(Name, Source, New) end),
    cuckoo_filter_outcomes:note(Name, fill, Result).

-spec is_running(term()) -> boolean().
is_running(Name) ->
    case cuckoo_filter_names:entry(Name) of
        #rebuild{builder = Builder} -> is_process_alive(Builder);
        _ -> false
    end.

%% The registrar checks for another rebuild too, but checking first avoids making a large filter for nothing.
-spec run(term(), make(), fill()) -> result().
run(Name, Make, Fill) ->
    #cuckoo_filter{is_filled = IsFilled, cluster = Cluster} = Old = cuckoo_filter_names:whereis(Name),
    Cluster =:= false orelse ?FAULT(rebuild_in_cluster),
    case is_running(Name) orelse Make(Old) of
        #cuckoo_filter{} = Empty ->
            New = Empty#cuckoo_filter{
                name = Name, is_rebuilt = true, is_replaceable = Old#cuckoo_filter.is_replaceable
            },
            cuckoo_filter_expiry:inherit(New),
            Rebuild = #rebuild{old = Old, new = New, builder = self(), state = atomics:new(2, [])},
            _ = IsFilled andalso atomics:put(Rebuild#rebuild.state, ?COPIED, 1),
            Work =
                case IsFilled of
                    true -> rebuild;
                    false -> fill
                end,
            Attempt = fun() -> fill(Rebuild, Empty#cuckoo_filter{is_stale = false}, Fill) end,
            case cuckoo_filter_registrar:start(Rebuild) of
                ok -> again_if_cleared(cuckoo_filter_events:span(Work, Name, Attempt), Name, Make, Fill);
                rebuilding -> {error, rebuilding};
                changed -> run(Name, Make, Fill)
            end;
        _ ->
            {error, rebuilding}
    end.

-spec again_if_cleared(result() | {error, cleared}, term(), make(), fill()) -> result().
again_if_cleared({error, cleared}, Name, Make, Fill) -> run(Name, Make, Fill);
again_if_cleared(Result, _, _, _) -> Result.

%% A filter of another capacity could not keep the writes, so a first fill must come first. Only the owner's source
%% can make a stale filter ready.
-spec resized(#cuckoo_filter{}, term()) -> #cuckoo_filter{} | unfilled.
resized(#cuckoo_filter{is_filled = false}, _) ->
    unfilled;
resized(#cuckoo_filter{is_stale = IsStale} = Old, Capacity) ->
    (cuckoo_filter_handle:new(Capacity, options(Old, Capacity)))#cuckoo_filter{is_stale = IsStale}.

%% The empty filter for a refresh. If the old one has grown, it has one table for all that the old one holds.
-spec alike(#cuckoo_filter{}) -> #cuckoo_filter{}.
alike(#cuckoo_filter{is_filled = false, ref = Ref, hash_function = Fun, rate = Rate}) ->
    (cuckoo_filter_handle:wrap(cuckoo_filter_nif:blank(Ref), undefined, Fun))#cuckoo_filter{rate = Rate};
alike(#cuckoo_filter{ref = Ref} = Old) ->
    #{capacity := Capacity, grow_to := Limit} = cuckoo_filter_nif:settings(Ref),
    resized(Old#cuckoo_filter{is_stale = false}, max(Capacity, min(cuckoo_filter_nif:size(Ref), Limit))).

-spec options(#cuckoo_filter{}, term()) -> map().
options(#cuckoo_filter{ref = Ref, rate = Rate, hash_function = Fun}, Capacity) ->
    Found = cuckoo_filter_options:from_settings(cuckoo_filter_nif:settings(Ref)),
    case at_rate(Rate, cuckoo_filter_options:like(Found#{hash_function => Fun})) of
        #{grow := Limit} = Options when is_integer(Limit) -> Options#{grow := max(Limit, Capacity)};
        Options -> Options
    end.

%% Sets the false-positive rate that was first asked for, if it is known. A compact filter from a snapshot keeps
%% the rate that it has, unless that is just the default for its capacity.
-spec at_rate(float() | undefined, map()) -> map().
at_rate(Rate, Options) when is_float(Rate) ->
    Options#{false_positive_rate => Rate, fingerprint_size => undefined};
at_rate(undefined, #{compact := true} = Options) ->
    case cuckoo_filter_shape:has_default_rate(Options) of
        true -> maps:remove(false_positive_rate, Options);
        false -> Options
    end;
at_rate(undefined, Options) ->
    Options.

-spec fill(#rebuild{}, #cuckoo_filter{}, fill()) -> result() | {error, cleared}.
fill(Rebuild, Empty, Fill) ->
    try
        Had = keep_writes(Rebuild),
        cuckoo_filter_fill:verdict(Fill(Empty), Empty, Had)
    of
        {ok, Warnings} ->
            finish(Rebuild, Warnings);
        Failure ->
            _ = cuckoo_filter_registrar:abandon(Rebuild),
            Failure
    catch
        Class:Reason:Stack ->
            _ = cuckoo_filter_registrar:abandon(Rebuild),
            erlang:raise(Class, Reason, Stack)
    end.

%% Every write that the copy misses waits for it, and is then repeated in the new filter. Returns the number of elements
%% that the new filter does not keep.
-spec keep_writes(#rebuild{}) -> non_neg_integer().
keep_writes(#rebuild{old = #cuckoo_filter{is_filled = true, ref = Old}}) ->
    cuckoo_filter_nif:size(Old);
keep_writes(#rebuild{old = #cuckoo_filter{ref = Old}, new = #cuckoo_filter{ref = New}, state = State}) ->
    ok = ?IN_TURN(copy_into(Old, New)),
    atomics:put(State, ?COPIED, 1),
    0.

-spec finish(#rebuild{}, [cuckoo_filter_fill:warning()]) -> result() | {error, cleared}.
finish(#rebuild{new = #cuckoo_filter{name = Name} = New} = Rebuild, Warnings) ->
    case cuckoo_filter_registrar:finish(Rebuild) of
        ok ->
            lists:foreach(fun(Warning) -> cuckoo_filter_fill:warn(Name, Warning) end, Warnings),
            {ok, New};
        name_lost ->
            ?FAULT(name_lost);
        Spoiled ->
            Spoiled
    end.
