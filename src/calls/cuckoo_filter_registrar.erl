%% The only process that changes names, one at a time. Readers never ask it.
%%
%% Killing a caller leaves no change half made, and killing this process is safe too. It can read all of its state from
%% the names again, and callers repeat their requests, which does no harm.
%%
%% A name stands for a rebuild from `start' until the rebuild is settled, by `finish', by `abandon' or by the
%% death of its builder. One compare-and-swap on the rebuild's state decides which filter keeps the name. So the
%% result is the same whoever settles it, and however often.
%%
%% From its first rebuild until it is freed, a name is *followed*: its handles go wherever it leads.
-module(cuckoo_filter_registrar).

-behaviour(gen_server).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([register/1, follow/1, unregister/1, forget/1, start/1, finish/1, abandon/1]).
-export([start_link/0, init/1, handle_call/3, handle_cast/2, handle_info/2]).

-compile({no_auto_import, [unregister/1]}).

%% The monitor on the builder of each name that is being rebuilt.
-type builders() :: #{Name :: term() => reference()}.
-type verdict() :: ok | {error, not_enough_space | incompatible | cleared} | name_lost.

-spec register(#cuckoo_filter{}) -> ok.
register(Filter) ->
    request({register, Filter}).

%% Call this before a filter is replaced by a newer form of itself.
-spec follow(term()) -> ok.
follow(Name) ->
    cuckoo_filter_notes:put(Name, followed, true).

-spec unregister(term()) -> ok.
unregister(Name) ->
    _ = cuckoo_filter_names:whereis(Name),
    forget(Name).

%% Frees a name and its notes, if there are any.
-spec forget(term()) -> ok.
forget(Name) ->
    request({unregister, Name}).

%% Returns `changed' if the old filter no longer has the name.
-spec start(#rebuild{}) -> ok | rebuilding | changed.
start(Rebuild) ->
    request({start, Rebuild}).

-spec finish(#rebuild{}) -> verdict().
finish(Rebuild) ->
    request({settle, Rebuild, ?FINISHED}).

-spec abandon(#rebuild{}) -> verdict().
abandon(Rebuild) ->
    request({settle, Rebuild, ?ABANDONED}).

-spec request(tuple()) -> term().
request(Request) ->
    try
        gen_server:call(?MODULE, Request, infinity)
    catch
        exit:{_, {gen_server, call, _}} ->
            cuckoo_filter_app:ensure_started() =:= ok orelse exit(shutdown),
            request(Request)
    end.

%%% The process. It hibernates after each message, so that its heap never keeps a replaced filter alive.

-spec start_link() -> gen_server:start_ret().
start_link() ->
    gen_server:start_link({local, ?MODULE}, ?MODULE, [], []).

-spec init([]) -> {ok, builders(), hibernate}.
init([]) ->
    cuckoo_filter_names:flush(),
    {ok, lists:foldl(fun watch/2, #{}, cuckoo_filter_names:rebuilds()), hibernate}.

-spec handle_call(tuple(), gen_server:from(), builders()) -> {reply, term(), builders(), hibernate}.
handle_call(Request, _From, Builders) ->
    {Reply, Left} = change(Request, Builders),
    {reply, Reply, Left, hibernate}.

-spec handle_cast(term(), builders()) -> {noreply, builders()}.
handle_cast(_Request, Builders) ->
    {noreply, Builders}.

-spec handle_info(term(), builders()) -> {noreply, builders(), hibernate}.
handle_info({{builder_down, Name}, _, process, _, _}, Builders) ->
    {noreply, tidy(Name, Builders), hibernate};
handle_info(_Other, Builders) ->
    {noreply, Builders, hibernate}.

-spec change(tuple(), builders()) -> {term(), builders()}.
change({register, #cuckoo_filter{name = Name} = Filter}, Builders) ->
    displace(Name),
    {give(Filter), unwatch(Name, Builders)};
change({unregister, Name}, Builders) ->
    displace(Name),
    cuckoo_filter_notes:forget(Name),
    {cuckoo_filter_names:erase(Name), unwatch(Name, Builders)};
change({start, #rebuild{old = #cuckoo_filter{name = Name} = Old} = Rebuild}, Before) ->
    Builders = tidy(Name, Before),
    case cuckoo_filter_names:entry(Name) of
        Old ->
            follow(Name),
            cuckoo_filter_diversion:to_name(Old, true),
            {cuckoo_filter_names:put(Name, Rebuild), watch(Rebuild, Builders)};
        Rebuild ->
            {ok, Builders};
        #rebuild{} ->
            {rebuilding, Builders};
        _ ->
            {changed, Builders}
    end;
change({settle, #rebuild{old = #cuckoo_filter{name = Name}, state = State} = Rebuild, Outcome}, Builders) ->
    Left =
        case cuckoo_filter_names:entry(Name) of
            Rebuild -> settle(Rebuild, Outcome, Builders);
            _ -> Builders
        end,
    {verdict(atomics:get(State, ?OUTCOME)), Left}.

-spec give(#cuckoo_filter{}) -> ok.
give(#cuckoo_filter{name = Name} = Filter) ->
    cuckoo_filter_names:put(Name, Filter),
    cuckoo_filter_diversion:to_name(Filter, false).

%% A rebuild that loses its name has ended, so no writer goes on waiting for it.
-spec displace(term()) -> ok.
displace(Name) ->
    case {cuckoo_filter_names:entry(Name), cuckoo_filter_notes:get(Name, followed)} of
        {#rebuild{state = State}, _} ->
            _ = atomics:compare_exchange(State, ?OUTCOME, ?RUNNING, ?ABANDONED),
            ok;
        {#cuckoo_filter{} = Filter, true} ->
            cuckoo_filter_diversion:to_name(Filter, true);
        _ ->
            ok
    end.

-spec settle(#rebuild{}, ?FINISHED | ?ABANDONED, builders()) -> builders().
settle(#rebuild{old = #cuckoo_filter{name = Name} = Old, new = New, state = State}, Outcome, Builders) ->
    _ = atomics:compare_exchange(State, ?OUTCOME, ?RUNNING, Outcome),
    case atomics:get(State, ?OUTCOME) of
        ?FINISHED -> give(New);
        _ -> give(Old)
    end,
    unwatch(Name, Builders).

-spec verdict(integer()) -> verdict().
verdict(?FINISHED) -> ok;
verdict(?NO_ROOM) -> {error, not_enough_space};
verdict(?INCOMPATIBLE) -> {error, incompatible};
verdict(?CLEARED) -> {error, cleared};
verdict(_) -> name_lost.

%% Settles a rebuild whose builder is dead.
-spec tidy(term(), builders()) -> builders().
tidy(Name, Builders) ->
    case cuckoo_filter_names:entry(Name) of
        #rebuild{builder = Builder} = Rebuild ->
            case is_process_alive(Builder) of
                true -> Builders;
                false -> settle(Rebuild, ?ABANDONED, Builders)
            end;
        _ ->
            Builders
    end.

-spec watch(#rebuild{}, builders()) -> builders().
watch(#rebuild{old = #cuckoo_filter{name = Name}, builder = Builder}, Builders) ->
    Builders#{Name => monitor(process, Builder, [{tag, {builder_down, Name}}])}.

-spec unwatch(term(), builders()) -> builders().
unwatch(Name, Builders) ->
    case maps:take(Name, Builders) of
        {Monitor, Others} ->
            demonitor(Monitor),
            Others;
        error ->
            Builders
    end.
