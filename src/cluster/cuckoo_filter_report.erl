%% The log lines and events of a member, which its owner emits. A stand-in has a process for them.
%%
%% It logs one line when another member goes out of step, and one when that is back. A link that
%% flaps gets only a few lines a minute, and then the state in which it has ended up.
-module(cuckoo_filter_report).

-include_lib("kernel/include/logger.hrl").
-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([new/1, report/3, run/1, waiting/3, left/3, check_node/1]).

-export_type([reporter/0, report/0]).

-define(MINUTE, 60000).
-define(LINES_A_MINUTE, 6).

-type status() :: cuckoo_filter_readiness:status() | lost | goodbye.

-record(reporter, {
    name :: term(),
    options :: map(),
    %% The fills that have begun. One that is started again keeps its span.
    spans = #{} :: #{fill | rebuild => cuckoo_filter_events:span()},
    %% For each node, how its member stands, and what was last logged of that.
    present = #{} :: #{node() => status()},
    logged = #{} :: #{node() => status()},
    %% The times of the last minute's lines on each subject.
    lines = #{} :: #{term() => [integer()]},
    is_stranded = false :: boolean(),
    has_ignored = false :: boolean()
}).

-opaque reporter() :: #reporter{}.
-type report() :: cuckoo_filter_message:report() | tick.

-spec new(#owner{}) -> reporter().
new(#owner{name = Name, options = Options}) ->
    #reporter{name = Name, options = Options}.

%% While it is idle it runs no code, so that old code can be purged.
-spec run(reporter()) -> no_return().
run(Reporter) ->
    receive
        {report, Report} -> ?MODULE:run(report(Report, cuckoo_filter_time:now_ms(), Reporter));
        _Other -> ?MODULE:run(Reporter)
    after 0 -> proc_lib:hibernate(?MODULE, run, [Reporter])
    end.

-spec check_node(term()) -> ok.
check_node(Name) ->
    case
        init:get_argument(hidden) =/= error orelse persistent_term:get({net_kernel, publish_type}, normal) =:= hidden
    of
        true ->
            ?LOG_ABOUT(
                warning,
                Name,
                "is on a hidden node, and so will meet no other member. "
                "Start the node without -hidden.",
                []
            );
        false ->
            ok
    end.

-spec standing(cuckoo_filter_readiness:standing(), integer(), reporter()) -> reporter().
standing(
    #{peers := Peers, stand_ins := StandIns, is_stranded := IsStranded},
    Now,
    #reporter{present = Present, is_stranded = WasStranded} = Reporter
) ->
    Statuses = maps:from_list([
        {node(Pid), Status}
     || {Pid, Status} <- lists:sort(maps:to_list(maps:without(StandIns, Peers))), Status =/= meeting
    ]),
    Next = tick(Now, Reporter#reporter{present = maps:merge(Present, Statuses), is_stranded = IsStranded}),
    case IsStranded andalso not WasStranded of
        true ->
            once_a_minute(
                stranded,
                warning,
                "is not ready: it lacks writes that only members which are now out of reach had. "
                "It catches up when one of them is back. If none will be, restart this member to accept the loss.",
                Now,
                Next
            );
        false ->
            Next
    end.

%% Logs what has changed, up to the number of lines that each node is allowed in a minute.
-spec tick(integer(), reporter()) -> reporter().
tick(Now, #reporter{present = Present, lines = Lines} = Reporter) ->
    Recent = maps:filtermap(fun(_, Times) -> recent(Times, Now) end, Lines),
    maps:fold(
        fun(Node, Status, Each) -> log_change(Node, Status, Now, Each) end, Reporter#reporter{lines = Recent}, Present
    ).

-spec recent([integer()], integer()) -> {true, [integer()]} | false.
recent(Times, Now) ->
    case [Time || Time <- Times, Now - Time < ?MINUTE] of
        [] -> false;
        Recent -> {true, Recent}
    end.

-spec log_change(node(), status(), integer(), reporter()) -> reporter().
log_change(Node, Status, Now, #reporter{name = Name, present = Present, logged = Logged, lines = Lines} = Reporter) ->
    Times = maps:get(Node, Lines, []),
    Done =
        case Status of
            goodbye ->
                Reporter#reporter{present = maps:remove(Node, Present), logged = maps:remove(Node, Logged)};
            lost ->
                Reporter#reporter{present = maps:remove(Node, Present), logged = forget_some(Logged#{Node => lost})};
            _ ->
                Reporter#reporter{logged = Logged#{Node => Status}}
        end,
    case line(maps:get(Node, Logged, none), Status, Reporter#reporter.options) of
        none when Status =:= goodbye; Status =:= lost ->
            Done;
        none ->
            Reporter;
        {Level, Text} when length(Times) < ?LINES_A_MINUTE ->
            ?LOG(Level, ?LINE_START ": the member on ~ts ~ts", [Name, Node, Text]),
            Done#reporter{lines = Lines#{Node => [Now | Times]}};
        _ ->
            Reporter
    end.

%% Nodes whose names never return must not pile up.
-spec forget_some(#{node() => status()}) -> #{node() => status()}.
forget_some(Logged) when map_size(Logged) < 1000 -> Logged;
forget_some(Logged) -> maps:filter(fun(_, Status) -> Status =/= lost end, Logged).

-spec line(Before :: status() | none, status(), Options :: map()) -> {logger:level(), iodata()} | none.
line({apart, _, _}, {apart, _, _}, _) ->
    none;
line(_, {apart, true, Reason}, Options) ->
    {error, ["has other options, so this member is not ready. ", cuckoo_filter_reasons:sentence(Reason, Options)]};
line(_, {apart, false, {bad_member, _, {options_differ, Differences}}}, Options) ->
    Text = cuckoo_filter_reasons:differences(Differences, Options),
    {warning, ["is out of step: it started later, with other options. ", Text, "."]};
line(Before, Status, _) ->
    line(Before, Status).

-spec line(Before :: status() | none, status()) -> {logger:level(), iodata()} | none.
line({in_step, _, _}, {in_step, _, _}) ->
    none;
line(none, {in_step, _, _}) ->
    {info, "is in step."};
line(_, {in_step, Theirs, Own}) ->
    {notice, ["is back in step", how(". It caught up ", Theirs), how(". This member caught up ", Own), "."]};
line({in_step, _, _}, goodbye) ->
    {info, "has shut down."};
line({in_step, _, _}, Cause) ->
    {warning, ["is out of step: ", cause(Cause), ". Writes do not wait for it until it is back."]};
line(_, _) ->
    none.

-spec cause(status()) -> string().
cause(lost) -> "its node has disconnected, or its owner has crashed";
cause(silent) -> "nothing has been heard from it for cluster_timeout";
cause(too_slow) -> "it did not confirm a write within cluster_timeout";
cause(they_lack) -> "it lacks writes, and is catching up";
cause(we_lack) -> "this member lacks writes, or was not heard there in time".

-spec how(string(), cuckoo_filter_episode:how() | none) -> iodata().
how(_, none) -> "";
how(Who, replay) -> [Who, "by a replay of the writes that it had missed"];
how(Who, copy) -> [Who, "by a copy"];
how(Who, union) -> [Who, "by a union of two copies"];
how(Who, source) -> [Who, "from its source"].

-spec report(report(), integer(), reporter()) -> reporter().
report(tick, Now, Reporter) ->
    tick(Now, Reporter);
report({standing, Standing}, Now, Reporter) ->
    standing(Standing, Now, Reporter);
report({fill, Warning}, _, #reporter{name = Name} = Reporter) ->
    cuckoo_filter_fill:warn(Name, Warning),
    Reporter;
report({gone, Pid, How}, Now, #reporter{present = Present} = Reporter) ->
    tick(Now, Reporter#reporter{present = Present#{node(Pid) => How}});
report({caught_up, How, Duration, Result}, _, #reporter{name = Name} = Reporter) ->
    Span = cuckoo_filter_events:start(catch_up, Name, native(Duration)),
    cuckoo_filter_events:stop(Span, #{duration => native(Duration)}, #{result => Result, how => How}),
    Reporter;
report({began, Work}, _, #reporter{spans = Spans} = Reporter) ->
    Reporter#reporter{spans = Spans#{Work => span(Work, 0, Reporter)}};
report({source, Result}, _, #reporter{name = Name} = Reporter) ->
    _ = cuckoo_filter_outcomes:note(Name, fill, Result),
    Reporter;
report({filled, Work, Duration, Result}, Now, Before) ->
    cuckoo_filter_events:stop(span(Work, Duration, Before), #{duration => native(Duration)}, #{result => Result}),
    Reporter = Before#reporter{spans = maps:remove(Work, Before#reporter.spans)},
    case {Work, Result} of
        {rebuild, ok} ->
            once_a_minute(
                rebuilt, info, io_lib:format("was rebuilt from its source in ~b ms.", [Duration]), Now, Reporter
            );
        _ ->
            Reporter
    end;
report(not_understood, _, #reporter{has_ignored = true} = Reporter) ->
    Reporter;
report(not_understood, _, #reporter{name = Name} = Reporter) ->
    Text = "ignores messages that it does not understand. Check that every member runs version 0.6 or later.",
    ?LOG_ABOUT(warning, Name, "~ts", [Text]),
    Reporter#reporter{has_ignored = true};
report({failed, outdated}, _, Reporter) ->
    Reporter;
report({failed, Reason}, Now, Reporter) ->
    Kind =
        if
            is_tuple(Reason) -> element(1, Reason);
            true -> Reason
        end,
    once_a_minute({failed, Kind}, warning, ["has not caught up, and will try again. ", failure(Reason)], Now, Reporter);
report(Undone, Now, Reporter) when Undone =:= deletes_undone; Undone =:= united ->
    once_a_minute(
        deletes_undone,
        warning,
        "may have undone some deletes, because its log does not reach back to what their members had seen. "
        "Delete those elements again.",
        Now,
        Reporter
    ).

-spec span(fill | rebuild, Ago :: integer(), reporter()) -> cuckoo_filter_events:span().
span(Work, Ago, #reporter{name = Name, spans = Spans}) ->
    case Spans of
        #{Work := Span} -> Span;
        #{} -> cuckoo_filter_events:start(Work, Name, native(Ago))
    end.

-spec failure(term()) -> iodata().
failure(not_enough_space) ->
    "The elements of all members do not fit in one filter. The members go on exchanging new adds. To keep all "
    "elements, give every member a source and enough capacity, and restart their VMs one at a time. Otherwise give "
    "up one side: stop its members and remove their snapshots, restart the owners of the other side, start the "
    "stopped members again, and add their keys again.";
failure(no_copy) ->
    "The member that it asked has given it no copy.";
failure(incompatible) ->
    "It needs a copy, and no member has a filter of its shape. Give all members the same options.";
failure({source_failed, _} = Reason) ->
    cuckoo_filter_reasons:sentence(Reason);
failure(system_limit) ->
    "There is not enough memory for a second copy of the filter.";
failure(Reason) ->
    io_lib:format("The reason is ~0tp.", [cuckoo_filter_outline:term(Reason)]).

%% Call this when a start has waited for another minute. A source that is slow has a line of its own.
-spec waiting(term(), Seconds :: pos_integer(), cuckoo_filter_message:activity()) -> ok.
waiting(_, _, source) ->
    ok;
waiting(Name, Seconds, Activity) ->
    ?LOG_ABOUT(warning, Name, "has been starting for ~b seconds. ~ts", [Seconds, activity(Activity)]).

-spec activity(cuckoo_filter_message:activity()) -> iodata().
activity({copy, Donor, _, unknown}) ->
    io_lib:format("It waits for the member on ~ts to make a copy of its filter. Check that node.", [node(Donor)]);
activity({copy, Donor, Arrived, Size}) ->
    io_lib:format(
        "It is copying the filter from ~ts, and has ~b of ~b KiB. If that number rises slowly, check the network.",
        [node(Donor), Arrived div 1024, Size div 1024]
    );
activity({replay, Peer}) ->
    io_lib:format(
        "It is fetching writes from ~ts. If that does not end, the members write faster than this node or its "
        "network can follow.",
        [node(Peer)]
    );
activity(union) ->
    "It is uniting its elements with those of another member.";
activity(peers) ->
    "It waits for another member to catch up or to answer. Look at the other members' logs.".

%% Call this after a shutdown in which no other member has got all of this one's elements.
-spec left(term(), Size :: non_neg_integer(), IsSaved :: boolean()) -> ok.
left(_, 0, _) ->
    ok;
left(Name, Size, IsSaved) ->
    {Level, Fate} =
        if
            IsSaved -> {notice, "They are in its snapshot"};
            true -> {error, "They are lost when this VM stops"}
        end,
    ?LOG_ABOUT(Level, Name, "has shut down with ~b elements, and no connected member has all of them. ~ts.", [
        Size, Fate
    ]).

-spec once_a_minute(term(), logger:level(), iodata(), integer(), reporter()) -> reporter().
once_a_minute(Subject, _, _, _, #reporter{lines = Lines} = Reporter) when is_map_key({Subject}, Lines) ->
    Reporter;
once_a_minute(Subject, Level, Text, Now, #reporter{name = Name, lines = Lines} = Reporter) ->
    ?LOG_ABOUT(Level, Name, "~ts", [Text]),
    Reporter#reporter{lines = Lines#{{Subject} => [Now]}}.

-spec native(integer()) -> integer().
native(Milliseconds) ->
    erlang:convert_time_unit(Milliseconds, millisecond, native).
