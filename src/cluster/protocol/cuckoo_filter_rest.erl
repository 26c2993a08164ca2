%% What keeps an idle filter cheap.
%%
%% A member *rests* if all was in step at its last full tick, and nothing has happened since. It then
%% skips the work of a tick, and says `unchanged' instead of a heartbeat. A peer that has missed the
%% last heartbeat, or has any doubt, asks for a new one.
-module(cuckoo_filter_rest).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_protocol.hrl").

?MODULEDOC(false).

-export([start/2, is_resting/1, tick/1, hear/3]).

-import(cuckoo_filter_state, [peers/1]).

%% Call this after a full tick, whose heartbeats have counts above `Since'. Any event that clears `is_calm' ends
%% the rest.
-spec start(Since :: non_neg_integer(), #member{}) -> #member{}.
start(
    Since, #member{is_calm = true, export = none, failure = none, how = none, demands = [], refreshing = []} = Member
) ->
    case cuckoo_filter_commit:is_idle(Member) of
        true -> Member#member{rest = {Since, log(Member), Member#member.old}};
        false -> Member
    end;
start(_, Member) ->
    Member.

-spec is_resting(#member{}) -> boolean().
is_resting(#member{rest = {_, Log, Old}, old = Old} = Member) ->
    Log =:= log(Member) andalso cuckoo_filter_peers:overdue(Member) =:= [];
is_resting(_) ->
    false.

-spec log(#member{}) -> cuckoo_filter_log:log().
log(#member{replica = #replica{log = Log}}) ->
    Log.

-spec tick(#member{}) -> #member{}.
tick(#member{rest = {Since, _, _}} = Member) ->
    cuckoo_filter_state:emit_all([{send, Pid, {unchanged, Since}} || #peer{pid = Pid} <- peers(Member)], Member).

%% A heartbeat that says the same as the last one does not end the rest. Otherwise two members would keep each
%% other awake.
-spec hear({heartbeat, cuckoo_filter_heartbeat:heartbeat()} | {unchanged, non_neg_integer()}, #peer{}, #member{}) ->
    #member{}.
hear({unchanged, Since}, #peer{said = #{count := Count}, is_worth_asking = true}, #member{is_calm = true} = Member) when
    Count > Since
->
    Member;
hear({unchanged, _}, #peer{pid = Pid}, Member) ->
    cuckoo_filter_heartbeat:ping([Pid], Member);
hear(
    {heartbeat, #{count := Count, wants_answer := false} = Heartbeat},
    #peer{said = #{count := Latest} = Said, is_worth_asking = true} = Peer,
    #member{is_calm = true} = Member
) when Count > Latest, Heartbeat#{count := Latest} =:= Said ->
    cuckoo_filter_state:put_peer(Peer#peer{said = Heartbeat}, Member);
hear({heartbeat, Heartbeat}, Peer, Member) ->
    cuckoo_filter_peers:heartbeat(Heartbeat, Peer, Member#member{is_calm = false}).
