%% Rebuilds a named filter while it is in use.
%%
%% During a rebuild the name stands for a `#rebuild{}', through which every add finds both filters (see
%% `cuckoo_filter_succession'). The registrar puts that record in place, and removes it at the end.
-module(cuckoo_filter_rebuild).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([rebuild/3, refresh/1]).

-type result() ::
    {ok, #cuckoo_filter{}} | {error, not_enough_space | incompatible | rebuilding | {source_failed, term()}}.

-spec rebuild(term(), term(), term()) -> result().
rebuild(FilterOrName, Capacity, Fill) ->
    #cuckoo_filter{name = Name} = cuckoo_filter_handle:resolve_live(FilterOrName),
    is_function(Fill, 1) orelse ?FAULT(bad_fill),
    case start(Name, Capacity) of
        {ok, Rebuild, Empty} -> cuckoo_filter_events:span(rebuild, Name, fun() -> fill(Rebuild, Empty, Fill) end);
        rebuilding -> {error, rebuilding}
    end.

%% Rebuilds a filter from its owner's source, at its present capacity.
-spec refresh(#cuckoo_filter{}) -> result().
refresh(#cuckoo_filter{name = Name}) ->
    case {cuckoo_filter_notes:get(Name, owner), cuckoo_filter_names:lookup(Name)} of
        {#ownership{state = running, source = Source}, #cuckoo_filter{ref = Ref}} when Source =/= undefined ->
            #{capacity := Capacity} = cuckoo_filter_nif:settings(Ref),
            rebuild(Name, Capacity, fun(New) -> cuckoo_filter_fill:from_source(Name, Source, New) end);
        _ ->
            ?FAULT(no_source)
    end.

-spec start(term(), term()) -> {ok, #rebuild{}, #cuckoo_filter{}} | rebuilding.
start(Name, Capacity) ->
    Old = cuckoo_filter_names:whereis(Name),
    %% The registrar checks this too, but checking first avoids making a large filter for nothing.
    case is_running(cuckoo_filter_names:entry(Name)) of
        true ->
            rebuilding;
        false ->
            Empty = cuckoo_filter_handle:new(Capacity, options(Old, Capacity)),
            New = Empty#cuckoo_filter{name = Name, is_rebuilt = true, cluster = Old#cuckoo_filter.cluster},
            cuckoo_filter_expiry:inherit(New),
            Rebuild = #rebuild{old = Old, new = New, builder = self(), state = atomics:new(2, [])},
            case cuckoo_filter_registrar:start(Rebuild) of
                ok -> {ok, Rebuild, Empty};
                rebuilding -> rebuilding;
                changed -> start(Name, Capacity)
            end
    end.

-spec is_running(#rebuild{} | #cuckoo_filter{} | undefined) -> boolean().
is_running(#rebuild{builder = Builder}) -> is_process_alive(Builder);
is_running(_) -> false.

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

-spec fill(#rebuild{}, #cuckoo_filter{}, fun((#cuckoo_filter{}) -> term())) -> result().
fill(#rebuild{new = #cuckoo_filter{name = Name}, state = State} = Rebuild, Empty, Fill) ->
    try cuckoo_filter_fill:judge(Name, Fill(Empty), Empty, fun() -> atomics:get(State, ?FOLLOWED) end) of
        ok ->
            finish(Rebuild);
        Failure ->
            _ = cuckoo_filter_registrar:abandon(Rebuild),
            Failure
    catch
        Class:Reason:Stack ->
            _ = cuckoo_filter_registrar:abandon(Rebuild),
            erlang:raise(Class, Reason, Stack)
    end.

-spec finish(#rebuild{}) -> result().
finish(#rebuild{new = New} = Rebuild) ->
    case cuckoo_filter_registrar:finish(Rebuild) of
        ok -> {ok, New};
        name_lost -> ?FAULT(name_lost);
        Spoiled -> Spoiled
    end.
