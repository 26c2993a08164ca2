%% A member's start and its shutdown.
%%
%% - `joining': it looks for members and catches up. A new filter has no name yet.
%% - `joined': the filter has its name. The start waits until the others count the member as in step.
%% - `serving'.
%% - `leaving': it waits until a peer has caught up, as long as that is making progress. If none has, it also tries
%%   to reach the peers that it has lost.
%% - `closing': it takes no more writes, and waits until a peer has the last ones.
%% - `stopped': a peer has everything, or the start has failed.
%% - `left': no peer has everything. The member goes on numbering writes until its owner has saved them.
-module(cuckoo_filter_lifecycle).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_protocol.hrl").

?MODULEDOC(false).

-export([advance/1, leave/2]).

-import(cuckoo_filter_state, [emit/2, partners/1, said/2, timeout/1]).

-spec leave(MayConnect :: boolean(), #member{}) -> #member{}.
leave(true, Member) -> leave(false, Member#member{reach = may});
leave(false, #member{now = Now} = Member) -> enter(leaving, Member#member{progressed = Now}).

-spec advance(#member{}) -> #member{}.
advance(#member{phase = serving, is_new = false} = Member) ->
    Member;
advance(#member{now = Now} = Member) ->
    Progress = cuckoo_filter_standing:progress(Member),
    IsWorking =
        Progress =:= working orelse lists:any(fun(Peer) -> said(progress, Peer) =:= working end, partners(Member)),
    Progressed =
        if
            IsWorking -> Now;
            true -> Member#member.progressed
        end,
    step(Progress, Member#member{progressed = Progressed, is_new = is_new(Progress, Member)}).

%% A member is new until it has all that some other member has, or knows that there is no other member.
-spec is_new(cuckoo_filter_standing:progress(), #member{}) -> boolean().
is_new(_, #member{is_new = false}) ->
    false;
is_new(current, #member{unanswered = Unanswered, peers = Peers, released = done} = Member) ->
    HasServed = fun(#peer{said = Said}) -> Said =/= none andalso not element(1, map_get(seniority, Said)) end,
    HasHeardAll = Unanswered =:= 0 andalso not lists:keymember(none, #peer.said, maps:values(Peers)),
    cuckoo_filter_state:is_meeting(Member) orelse not (HasHeardAll orelse lists:any(HasServed, partners(Member)));
is_new(_, _) ->
    true.

-spec step(cuckoo_filter_standing:progress(), #member{}) -> #member{}.
step(Progress, #member{phase = joining, now = Now, progressed = Progressed} = Member) ->
    HasGivenUp = Progress =:= stuck andalso (has_failed(Member) orelse Now - Progressed >= 2 * timeout(Member)),
    IsEarly = cuckoo_filter_state:is_meeting(Member) orelse Member#member.released =:= meeting,
    case not IsEarly andalso (Progress =:= current orelse HasGivenUp) of
        true -> step(Progress, enter(joined, reveal(Member)));
        false -> cuckoo_filter_state:nudge_later(Member)
    end;
step(Progress, #member{phase = joined, phase_began = Began, now = Now} = Member) ->
    IsSettled = fun(Peer) ->
        said(progress, Peer) =:= stuck orelse
            (said(is_in_step, Peer) andalso cuckoo_filter_standing:is_in_step(Peer, Progress))
    end,
    case Progress =:= stuck orelse Now - Began >= timeout(Member) orelse lists:all(IsSettled, partners(Member)) of
        true -> emit({joined, ok}, enter(serving, Member));
        false -> cuckoo_filter_state:nudge_later(Member)
    end;
step(Progress, #member{phase = Phase} = Before) when Phase =:= leaving; Phase =:= closing ->
    Acked = cuckoo_filter_vector:meet(Before#member.acked, cuckoo_filter_state:vector(Before)),
    %% Writes wait for such a peer, so it will have the last ones too.
    KeepsUp = fun(Peer) -> Peer#peer.awaited =/= false andalso has_all(Peer, Acked, Before) end,
    case {lists:any(KeepsUp, partners(Before)), Phase} of
        {true, leaving} -> step(Progress, enter(closing, Before));
        {true, closing} -> close(Before);
        {false, _} -> close(reach(Before#member{phase = leaving}))
    end;
step(_, Member) ->
    Member.

%% `outdated' and `no_copy' do not count, because another donor or a newer snapshot may work at once.
-spec has_failed(#member{}) -> boolean().
has_failed(#member{failure = {Reason, _, _}}) -> Reason =/= outdated andalso Reason =/= no_copy;
has_failed(Member) -> lists:any(fun(Peer) -> said(does_not_fit, Peer) end, partners(Member)).

-spec has_all(#peer{}, cuckoo_filter_vector:vector(), #member{}) -> boolean().
has_all(Peer, Vector, Member) ->
    said(progress, Peer) =:= current andalso
        cuckoo_filter_vector:covers(cuckoo_filter_state:known_to_have(Peer, Member), Vector).

%% Something may have disconnected this node although the others still run, as libcluster does in a deploy.
-spec reach(#member{}) -> #member{}.
reach(#member{reach = may, lost = [_ | _] = Lost, now = Now} = Member) ->
    case cuckoo_filter_state:vector(Member) =:= #{} of
        true -> Member;
        false -> emit({reach, Lost}, Member#member{reach = {since, Now}, progressed = Now})
    end;
reach(Member) ->
    Member.

%% Says goodbye only if a peer has everything. Without a goodbye, members with a source count this one as lost,
%% and rebuild to get what it alone had.
-spec close(#member{}) -> #member{}.
close(#member{phase = Phase} = Member) ->
    Vector = cuckoo_filter_state:vector(Member),
    IsHandedOver =
        Phase =:= closing andalso cuckoo_filter_commit:is_idle(Member) andalso
            lists:any(fun(Peer) -> has_all(Peer, Vector, Member) end, partners(Member)),
    Goodbyes = [{send, Pid, goodbye} || #peer{pid = Pid} <- cuckoo_filter_state:peers(Member)],
    case IsHandedOver orelse {in_vain, is_in_vain(Member)} of
        true -> cuckoo_filter_state:emit_all(Goodbyes ++ [{left, handed_over}], enter(stopped, Member));
        {in_vain, true} -> emit({left, alone}, enter(left, Member));
        {in_vain, false} -> cuckoo_filter_state:nudge_later(Member)
    end.

-spec is_in_vain(#member{}) -> boolean().
is_in_vain(#member{reach = {since, Since}, now = Now, config = #{timeout := Timeout}}) when Now - Since < Timeout ->
    false;
is_in_vain(#member{now = Now, progressed = Progressed, export = Export} = Member) ->
    IsAlone = partners(Member) =:= [] andalso Export =:= none andalso not cuckoo_filter_state:is_meeting(Member),
    Patience =
        case Export of
            none -> 2 * timeout(Member);
            #export{} -> cuckoo_filter_state:patience(Member)
        end,
    IsAlone orelse Now - Progressed >= Patience.

-spec reveal(#member{}) -> #member{}.
reveal(#member{replica = #replica{filter = Filter} = Replica, config = #{name := Name}} = Member) ->
    Named = Filter#cuckoo_filter{name = Name},
    emit({publish, Named}, Member#member{replica = Replica#replica{filter = Named}}).

-spec enter(joined | serving | leaving | closing | stopped | left, #member{}) -> #member{}.
enter(Phase, #member{now = Now} = Member) ->
    Member#member{phase = Phase, phase_began = Now}.
