%% The fills that an owner begins by itself: one that a filter waits for, until it succeeds, and then those of the
%% `refresh_interval'. Each runs in a job, so that a slow source delays no save.
%%
%% In a cluster the member makes the first fill, and logs and repeats any that fails. The timer refills only this node.
-module(cuckoo_filter_refresher).

-include_lib("kernel/include/logger.hrl").
-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([new/0, wake/2, exited/4, job/1, stop/1]).

-export_type([refresher/0]).

%% It has either a job or a timer, which sends `{timeout, _, refresh}', or else nothing left to do.
-record(refresher, {job = none :: pid() | none, pause = none :: pos_integer() | none}).

-opaque refresher() :: #refresher{}.

-spec new() -> refresher().
new() -> #refresher{}.

%% Call this when the owner has started, and when the timer fires.
-spec wake(#owner{}, refresher()) -> refresher().
wake(Owner, #refresher{job = none} = Refresher) ->
    case due_in(Owner) of
        0 -> Refresher#refresher{job = cuckoo_filter_job:start_link(fun() -> refresh(Owner) end)};
        Wait -> later(Wait, Refresher)
    end;
wake(_, Refresher) ->
    Refresher.

-spec due_in(#owner{}) -> timeout().
due_in(#owner{name = Name, refresh_interval = Interval, cluster = Cluster}) ->
    case is_unfilled(Name) of
        true when Cluster =:= false -> 0;
        false when Interval =/= infinity -> max(Interval - cuckoo_filter_fill:since_last(Name, Interval), 0);
        _ -> Interval
    end.

%% A stale filter is one that the owner has found at its start, and has not refreshed since.
-spec is_unfilled(term()) -> boolean().
is_unfilled(Name) ->
    case cuckoo_filter_names:lookup(Name) of
        #cuckoo_filter{is_filled = IsFilled, is_stale = IsStale} -> IsStale orelse not IsFilled;
        undefined -> false
    end.

-spec refresh(#owner{}) -> ok | {error, term()}.
refresh(#owner{name = Name, cluster = sourced}) ->
    cuckoo_filter_member:refill(Name);
refresh(#owner{name = Name, load = Path} = Owner) ->
    try
        (Path =:= undefined orelse cuckoo_filter_loader:has_changed(Owner)) andalso
            cuckoo_filter_rebuild:refresh(cuckoo_filter_names:whereis(Name))
    of
        {error, _} = Error ->
            Error;
        {ok, _} when Path =:= undefined -> ok;
        {ok, #cuckoo_filter{ref = Ref}} ->
            ?LOG_ABOUT(notice, Name, "has loaded ~b elements from ~ts.", [cuckoo_filter_nif:size(Ref), Path]);
        false ->
            cuckoo_filter_outcomes:note(Name, fill, ok)
    catch
        error:{cuckoo_filter_fault, Fault} when Fault =/= out_of_memory -> {error, name_lost}
    end.

%% Call this for each linked process that has exited.
-spec exited(pid(), Reason :: term(), #owner{}, refresher()) -> refresher().
exited(Job, Reason, #owner{name = Name} = Owner, #refresher{job = Job, pause = Last}) ->
    Result = cuckoo_filter_job:result(Reason),
    _ = Result =:= {error, Reason} andalso cuckoo_filter_outcomes:note(Name, fill, {error, {source_failed, Reason}}),
    case {Result, is_unfilled(Name)} of
        {ok, _} ->
            later(Owner#owner.refresh_interval, new());
        {{error, Why}, false} ->
            log("was not refreshed, and keeps the elements that it has.", Why, Owner),
            later(Owner#owner.refresh_interval, new());
        {{error, Why}, true} ->
            Pause = cuckoo_filter_fill:pause(Last),
            log(io_lib:format("has not been filled, and will try again in ~b ms.", [Pause]), Why, Owner),
            later(Pause, #refresher{pause = Pause})
    end;
exited(_, _, _, Refresher) ->
    Refresher.

-spec log(iodata(), Why :: term(), #owner{}) -> ok.
log(_, rebuilding, _) ->
    ok;
log(What, Why, #owner{name = Name, options = Options}) ->
    ?LOG_ABOUT(warning, Name, "~ts ~ts", [What, sentence(Why, Options)]).

-spec sentence(term(), map()) -> string().
sentence(name_lost, _) ->
    "Its name was freed, or given to another filter.";
sentence(incompatible, _) ->
    "Someone called import or merge_into on it meanwhile.";
sentence(Why, Options) when Why =:= system_limit; element(1, Why) =:= source_failed; element(1, Why) =:= bad_snapshot ->
    cuckoo_filter_reasons:sentence(Why, Options);
%% The keys did not fit, or a process that the source had linked to has crashed.
sentence(Why, Options) ->
    cuckoo_filter_reasons:sentence({source_failed, Why}, Options).

-spec later(timeout(), refresher()) -> refresher().
later(Delay, Refresher) ->
    _ = Delay =:= infinity orelse erlang:start_timer(Delay, self(), refresh),
    Refresher.

-spec job(refresher()) -> pid() | none.
job(#refresher{job = Job}) -> Job.

%% The link would not be enough, because a source may trap exits.
-spec stop(refresher()) -> ok.
stop(#refresher{job = Job}) ->
    _ = Job =:= none orelse exit(Job, kill),
    ok.
