%% Who the members of a name are, and what this node's member says of them.
-module(cuckoo_filter_roster).

-include("../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_view.hrl").

?MODULEDOC(false).

-export([join/1, members/1, others/1, await/2, view/1, publish/2, stamp/1, last_write/1, status/1]).

-define(SCOPE, cuckoo_filter_members).
-define(LONGEST_AWAIT, 5000).

%% The caller gets `pg''s `join' and `leave' with the first reference, and a 'DOWN' with the second if the scope dies.
-spec join(term()) -> {Changes :: reference(), Scope :: reference()}.
join(Name) ->
    %% Linked to nobody, and in no application.
    Leader = group_leader(),
    group_leader(whereis(init), self()),
    _ = pg:start(?SCOPE),
    group_leader(Leader, self()),
    Scope = monitor(process, ?SCOPE),
    try
        {Changes, _} = pg:monitor(?SCOPE, Name),
        ok = pg:join(?SCOPE, Name, self()),
        {Changes, Scope}
    catch
        exit:{_, {gen_server, call, _}} ->
            demonitor(Scope, [flush]),
            join(Name)
    end.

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
    cuckoo_filter_names:note(Name, cluster).

-spec publish(term(), #view{}) -> ok.
publish(Name, View) ->
    _ = view(Name) =:= View orelse cuckoo_filter_registrar:annotate(Name, cluster, View),
    ok.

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
