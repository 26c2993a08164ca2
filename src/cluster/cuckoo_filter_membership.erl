%% An owner's part in a cluster: it starts and stops the member, and logs what that reports.
-module(cuckoo_filter_membership).

-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([await_earlier/1, join/3, member/1, report/2, measurements/1, leave/4]).

-export_type([membership/0]).

-define(MINUTE, 60000).

-record(membership, {member :: pid(), reporter :: cuckoo_filter_report:reporter()}).

-opaque membership() :: #membership{}.

%% If the last owner has just been killed, its member is about to exit.
-spec await_earlier(#owner{}) -> ok.
await_earlier(#owner{name = Name}) ->
    case cuckoo_filter_stand_in:owners_member(Name) of
        none -> ok;
        Member -> stop(Member)
    end.

%% Starts the member, which gives the filter its name. It refuses a filter that `on_mismatch' has kept but that no
%% cluster can use.
-spec join(cuckoo_filter_member:found(), #cuckoo_filter{}, #owner{}) ->
    {ok, membership()} | {error, cuckoo_filter:owner_error()}.
join(Found, #cuckoo_filter{ref = Ref} = Filter, #owner{name = Name, path = Path} = Owner) ->
    cuckoo_filter_report:check_node(Name),
    case cuckoo_filter_shape:between(#{unique => true, legacy => undefined}, cuckoo_filter_shape:of_table(Ref)) of
        [] ->
            {ok, Member} = cuckoo_filter_member:start_link(Found, Filter, Owner),
            await_start(#membership{member = Member, reporter = cuckoo_filter_report:new(Owner)}, Owner, ?MINUTE);
        Differences when Found =:= live ->
            {error, {name_taken, Name, {options_differ, Differences}}};
        Differences ->
            {error, {bad_snapshot, Path, {options_differ, Differences}}}
    end.

%% The reports wait until a handler can use the filter by its name.
-spec await_start(membership(), #owner{}, pos_integer()) -> {ok, membership()} | {error, cuckoo_filter:owner_error()}.
await_start(Membership, #owner{waits = false}, _) ->
    {ok, report_all(Membership)};
await_start(#membership{member = Member} = Membership, #owner{name = Name} = Owner, Waited) ->
    receive
        {joined, ok} ->
            {ok, report_all(Membership)};
        {joined, Error} ->
            stop(Member),
            _ = report_all(Membership),
            Error
    after ?MINUTE ->
        cuckoo_filter_report:waiting(Name, Waited div 1000, cuckoo_filter_member:activity(Member)),
        await_start(Membership, Owner, Waited + ?MINUTE)
    end.

-spec member(membership()) -> pid().
member(#membership{member = Member}) -> Member.

%% Call this for each message `{report, Report}', and once a second with `tick'.
-spec report(cuckoo_filter_report:report(), membership()) -> membership().
report(Report, #membership{reporter = Reporter} = Membership) ->
    Membership#membership{reporter = cuckoo_filter_report:report(Report, cuckoo_filter_time:now_ms(), Reporter)}.

%% Takes the reports that have arrived so far. More may arrive meanwhile.
-spec report_all(membership()) -> membership().
report_all(Membership) ->
    lists:foldl(fun report/2, Membership, waiting_reports()).

-spec waiting_reports() -> [cuckoo_filter_report:report()].
waiting_reports() ->
    receive
        {report, Report} -> [Report | waiting_reports()]
    after 0 -> []
    end.

%% Returns the cluster's measurements for the status event.
-spec measurements(term()) -> #{atom() => non_neg_integer()}.
measurements(Name) ->
    #{nodes := Nodes, out_of_step := Others} = cuckoo_filter_view:info(Name),
    Ready =
        case cuckoo_filter_view:is_ready(Name, 1) of
            true -> 1;
            false -> 0
        end,
    #{members => length(Nodes), out_of_step => length(Others), ready => Ready}.

%% Stops the member, and returns the result of the owner's last save. In a shutdown the member first hands its writes
%% over. One that has not done so runs until they are saved.
-spec leave(IsShutdown :: boolean(), Save :: fun(() -> Saved), #owner{}, membership()) -> Saved.
leave(IsShutdown, Save, #owner{name = Name, path = Path} = Owner, #membership{member = Member} = Membership) ->
    Left = IsShutdown andalso cuckoo_filter_member:leave(Member),
    _ = Left =:= handed_over andalso stop(Member),
    Saved = Save(),
    stop(Member),
    _ = report_all(Membership),
    case {Left, Owner#owner.cluster, cuckoo_filter_names:lookup(Name)} of
        %% With a source nothing is lost.
        {alone, united, #cuckoo_filter{ref = Ref}} ->
            cuckoo_filter_report:left(Name, cuckoo_filter_nif:size(Ref), Path =/= undefined andalso Saved =:= ok);
        _ ->
            ok
    end,
    Saved.

-spec stop(pid()) -> ok.
stop(Member) ->
    Monitor = monitor(process, Member),
    unlink(Member),
    exit(Member, shutdown),
    receive
        {'DOWN', Monitor, _, _, _} -> ok
    end.
