%% Who the members of a name are, and what this node's member says of them.
-module(cuckoo_filter_roster).

-include("../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_view.hrl").

?MODULEDOC(false).

-export([join/1, watch/2, members/1, others/1, await/2, view/1, publish/2, stamp/1, last_write/1, status/1]).

-define(SCOPE, cuckoo_filter_members).
-define(LONGEST_AWAIT, 5000).

%% Returns a linked process, which sends `{Watcher, join | leave, Pids}' and exits if the scope does.
%% The member cannot watch for itself: in OTP 25.2, `pg' crashes when a process that does both exits.
-spec join(term()) -> Watcher :: pid().
join(Name) ->
    Member = self(),
    case proc_lib:start_link(?MODULE, watch, [Name, Member]) of
        {ok, Watcher} -> Watcher;
        {error, _} -> join(Name)
    end.

-spec watch(term(), pid()) -> no_return().
watch(Name, Member) ->
    %% The scope is linked to nobody, and in no application.
    group_leader(whereis(init), self()),
    _ = pg:start(?SCOPE),
    Scope = monitor(process, ?SCOPE),
    {Changes, _} = pg:monitor(?SCOPE, Name),
    _ = lists:member(Member, members(Name)) orelse pg:join(?SCOPE, Name, Member),
    proc_lib:init_ack({ok, self()}),
    forward(Changes, Scope, Member).

-spec forward(reference(), reference(), pid()) -> no_return().
forward(Changes, Scope, Member) ->
    receive
        {Changes, Change, _, Pids} -> Member ! {self(), Change, Pids};
        {'DOWN', Scope, _, _, _} -> exit({shutdown, scope_died})
    end,
    forward(Changes, Scope, Member).

-spec members(term()) -> [pid()].
members(Name) ->
    pg:get_members(?SCOPE, Name).

-spec others(term()) -> [pid()].
others(Name) ->
    [Member || Member <- members(Name), node(Member) =/= node()].

%% `pg' spreads a join in the background. Gives up after a while, as a member may have left again.
-spec await(term(), [pid()]) -> ok.
await(Name, Members) ->
    await(Name, Members, erlang:monotonic_time(millisecond) + ?LONGEST_AWAIT).

-spec await(term(), [pid()], integer()) -> ok.
await(Name, Members, Deadline) ->
    Missing = [Member || Member <- Members -- members(Name), lists:member(node(Member), nodes())],
    case Missing =/= [] andalso is_pid(whereis(?SCOPE)) andalso erlang:monotonic_time(millisecond) < Deadline of
        true -> timer:sleep(1), await(Name, Missing, Deadline);
        false -> ok
    end.

-spec view(term()) -> #view{} | undefined.
view(Name) ->
    cuckoo_filter_notes:get(Name, cluster).

-spec publish(term(), #view{}) -> ok.
publish(Name, View) ->
    cuckoo_filter_notes:put(Name, cluster, View).

%% The stamp counts from before the start of the VM, so that 0 means never.
-spec stamp(#view{}) -> ok.
stamp(#view{stamp = Stamp}) ->
    raise(Stamp, erlang:monotonic_time() - erlang:system_info(start_time) + 1).

-spec raise(atomics:atomics_ref(), pos_integer()) -> ok.
raise(Stamp, Time) ->
    case atomics:exchange(Stamp, 1, Time) of
        Later when Later > Time -> raise(Stamp, Later);
        _ -> ok
    end.

%% In monotonic microseconds.
-spec last_write(#view{}) -> integer() | none.
last_write(#view{stamp = Stamp}) ->
    case atomics:get(Stamp, 1) of
        0 -> none;
        Time -> erlang:convert_time_unit(Time + erlang:system_info(start_time), native, microsecond)
    end.

-spec status(term()) -> #{nodes := [node()], out_of_step := [node()]}.
status(Name) ->
    InStep = [Pid || #view{member = Member, in_step = Pids} <- [view(Name)], is_process_alive(Member), Pid <- Pids],
    {With, Without} = lists:partition(fun(Member) -> lists:member(Member, InStep) end, others(Name)),
    Nodes = lists:usort([node() | [node(Member) || Member <- With]]),
    #{nodes => Nodes, out_of_step => lists:usort([node(Member) || Member <- Without]) -- Nodes}.
