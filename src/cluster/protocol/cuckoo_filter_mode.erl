%% How much work a member does for each event.
%%
%% - `busy': after each event it decides everything anew.
%% - `steady': all are in step, and nothing but writes is under way. Those need no such decisions.
%% - `idle': it had nothing to do at its last tick, and nothing has changed since. It tells its peers only that.
-module(cuckoo_filter_mode).

-include("../../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([after_settling/2, after_tick/3, is_still_idle/3]).

-export_type([mode/0]).

%% `Since' is the count of the last heartbeat before that tick.
-type mode() :: busy | steady | {idle, Since :: non_neg_integer(), Summary :: term()}.
-type parts() :: cuckoo_filter_readiness:parts().

-spec after_settling(cuckoo_filter_readiness:standing(), parts()) -> busy | steady.
after_settling(#{peers := Peers}, #{replica := Replica, repair := Repair, inbox := Inbox} = Parts) ->
    case
        length([Pid || {Pid, {in_step, _, _}} <- maps:to_list(Peers)]) =:= map_size(Peers) andalso
            cuckoo_filter_lifecycle:phase(map_get(lifecycle, Parts)) =:= serving andalso
            cuckoo_filter_replica:need(Replica) =:= none andalso cuckoo_filter_readiness:is_up_to_date(Parts) andalso
            cuckoo_filter_repair:is_idle(Repair) andalso cuckoo_filter_inbox:is_idle(Inbox)
    of
        true -> steady;
        false -> busy
    end.

-spec after_tick(mode(), Since :: non_neg_integer(), parts()) -> mode().
after_tick(Mode, Since, #{commit := Commit, donor := Donor, refill := Refill, episode := Episode} = Parts) ->
    case
        Mode =:= steady andalso cuckoo_filter_commit:is_idle(Commit) andalso cuckoo_filter_donor:is_idle(Donor) andalso
            cuckoo_filter_refill:is_idle(Refill) andalso cuckoo_filter_episode:failure(Episode) =:= none andalso
            cuckoo_filter_episode:how(Episode) =:= none
    of
        true -> {idle, Since, summary(Parts)};
        false -> Mode
    end.

-spec is_still_idle(mode(), Now :: integer(), parts()) -> boolean().
is_still_idle({idle, _, Summary}, Now, #{peers := Peers} = Parts) ->
    Summary =:= summary(Parts) andalso not cuckoo_filter_peers:is_overdue(Now, Peers).

%% What a steady member's heartbeat depends on.
-spec summary(parts()) -> term().
summary(#{replica := Replica, acks := Acks}) ->
    {cuckoo_filter_replica:vector(Replica), cuckoo_filter_replica:floor(Replica), cuckoo_filter_acks:old(Acks)}.
