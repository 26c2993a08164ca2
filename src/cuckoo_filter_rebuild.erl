%% Building a named filter anew, while it is in use.
%%
%% Meanwhile the name stands for a `#rebuild{}', by which every add finds both filters. A
%% process watches the builder, and gives the name back to the old filter if that dies.
-module(cuckoo_filter_rebuild).

-include("cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([rebuild/3, follow/4]).

-define(RUNNING, 0).
-define(SPOILED, 1).
-define(FINISHED, 2).

-type failure() :: not_enough_space | {source_failed, term()}.

-spec rebuild(term(), term(), term()) -> {ok, #cuckoo_filter{}} | {error, failure() | rebuilding}.
rebuild(FilterOrName, Capacity, Fill) ->
    #cuckoo_filter{name = Name} = cuckoo_filter_handle:resolve_live(FilterOrName),
    is_function(Fill, 1) orelse ?FAULT(bad_fill),
    Builder = self(),
    {Watcher, Monitor} = spawn_monitor(fun() -> watch(Name, Builder) end),
    try alone(Name, fun() -> start(Name, Capacity) end) of
        #rebuild{new = New} = Rebuild ->
            try
                Result = Fill(New),
                alone(Name, fun() -> finish(Name, Rebuild, Result) end)
            after
                abandon(Name, Builder)
            end;
        rebuilding ->
            {error, rebuilding}
    after
        demonitor(Monitor, [flush]),
        exit(Watcher, kill)
    end.

%% Call after a write by name that gave `Result' in `Old'. If a rebuild runs now, or has ended
%% since, this repeats the write in the new filter. If that cannot take it, the rebuild fails,
%% or if it is too late for that, the write does.
-spec follow(term(), #cuckoo_filter{}, Result, fun((#cuckoo_filter{}) -> term())) ->
    Result | {error, not_enough_space | incompatible}.
follow(Name, #cuckoo_filter{ref = Ref} = Old, Result, Write) ->
    case cuckoo_filter_names:entry(Name) of
        #rebuild{old = #cuckoo_filter{ref = Ref}, new = New, state = State} ->
            case atomics:get(State, 1) =:= ?SPOILED orelse or_refusal(Write(New), true) of
                true -> Result;
                Refusal -> spoil(State, Result, Refusal)
            end;
        #rebuild{old = Current} ->
            follow(Name, Current, catch_up(Current, Old, Result, Write), Write);
        #cuckoo_filter{} = Current ->
            catch_up(Current, Old, Result, Write);
        undefined ->
            Result
    end.

-spec catch_up(#cuckoo_filter{}, #cuckoo_filter{}, Result, fun((#cuckoo_filter{}) -> term())) -> Result | {error, atom()}.
catch_up(#cuckoo_filter{ref = Ref, is_rebuilt = true} = Current, Old, Result, Write) when Ref =/= Old#cuckoo_filter.ref ->
    or_refusal(Write(Current), Result);
catch_up(_, _, Result, _) ->
    Result.

-spec or_refusal(term(), Result) -> Result | {error, atom()}.
or_refusal({error, Reason} = Refusal, _) when Reason =/= already_exists -> Refusal;
or_refusal(_, Result) -> Result.

-spec spoil(atomics:atomics_ref(), Result, Refusal) -> Result | Refusal.
spoil(State, Result, Refusal) ->
    case atomics:compare_exchange(State, 1, ?RUNNING, ?SPOILED) of
        ?FINISHED -> Refusal;
        _ -> Result
    end.

-spec start(term(), term()) -> #rebuild{} | rebuilding.
start(Name, Capacity) ->
    Builder = builder(Name),
    case Builder =/= none andalso is_process_alive(Builder) of
        true ->
            rebuilding;
        false ->
            Old = cuckoo_filter_names:whereis(Name),
            New = cuckoo_filter_handle:new(Capacity, options(Old, Capacity)),
            %% Making a large filter takes a while.
            cuckoo_filter_names:lookup(Name) =:= Old orelse ?FAULT(name_lost),
            Rebuild = #rebuild{old = Old, new = New, builder = self(), state = atomics:new(1, [])},
            persistent_term:put(?NAME_KEY(Name), Rebuild),
            Rebuild
    end.

-spec options(#cuckoo_filter{}, term()) -> map().
options(#cuckoo_filter{rate = Rate} = Old, Capacity) ->
    Options = #{grow := Grow} = cuckoo_filter_handle:info(Old),
    Options#{
        name := undefined,
        false_positive_rate := Rate,
        fingerprint_size := if is_float(Rate) -> undefined; true -> map_get(fingerprint_size, Options) end,
        grow := if is_integer(Grow) -> max(Grow, Capacity); true -> Grow end
    }.

-spec finish(term(), #rebuild{}, term()) -> {ok, #cuckoo_filter{}} | {error, failure()}.
finish(Name, #rebuild{new = New, state = State} = Rebuild, Result) ->
    ?LOOKUP(Name) =:= Rebuild orelse ?FAULT(name_lost),
    #{refused := Refused} = cuckoo_filter_handle:info(New),
    case Refused =:= 0 andalso outcome(Result) of
        ok -> take_name(Name, New, State);
        {error, Reason} -> {error, {source_failed, Reason}};
        false -> {error, not_enough_space}
    end.

%% A fill may end in a call of ours, whose error says nothing about the new filter.
-spec outcome(term()) -> ok | {error, term()}.
outcome({error, {not_enough_space, _}}) -> ok;
outcome({error, Ours}) when Ours =:= already_exists; Ours =:= not_found; Ours =:= not_enough_space; Ours =:= rebuilding -> ok;
outcome({error, _} = Error) -> Error;
outcome(_) -> ok.

-spec take_name(term(), #cuckoo_filter{}, atomics:atomics_ref()) -> {ok, #cuckoo_filter{}} | {error, not_enough_space}.
take_name(Name, New, State) ->
    case atomics:compare_exchange(State, 1, ?RUNNING, ?FINISHED) of
        ok -> {ok, cuckoo_filter_names:register(New#cuckoo_filter{name = Name, is_rebuilt = true})};
        ?SPOILED -> {error, not_enough_space}
    end.

-spec watch(term(), pid()) -> ok.
watch(Name, Builder) ->
    Monitor = monitor(process, Builder),
    receive
        {'DOWN', Monitor, _, _, _} -> abandon(Name, Builder)
    end.

-spec abandon(term(), pid()) -> ok.
abandon(Name, Builder) ->
    alone(Name, fun() ->
        _ = builder(Name) =:= Builder andalso cuckoo_filter_names:register(cuckoo_filter_names:whereis(Name)),
        ok
    end).

-spec builder(term()) -> pid() | none.
builder(Name) ->
    case ?LOOKUP(Name) of
        #rebuild{builder = Builder} -> Builder;
        _ -> none
    end.

%% A lock on this node alone, which goes with its holder.
-spec alone(term(), fun(() -> Result)) -> Result.
alone(Name, Work) ->
    case global:trans({{?MODULE, Name}, self()}, Work, [node()], 0) of
        aborted -> timer:sleep(1), alone(Name, Work);
        Result -> Result
    end.
