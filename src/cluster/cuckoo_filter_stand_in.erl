%% Gives a name a member while its owner restarts, and after that has stopped.
%%
%% The first write that finds no member starts a stand-in, under the application's supervisor. That runs until the next
%% owner's member takes its place, or the filter loses its name. The note `member' has the owner's last member. A
%% stand-in starts only if that is dead, and the supervisor starts and stops one at a time. So a name never has two.
-module(cuckoo_filter_stand_in).

-include("../cuckoo_filter_internal.hrl").
-include("../service/cuckoo_filter_owner.hrl").

?MODULEDOC(false).

-export([start/1, take_over/1, needed/1, owners_member/1]).

%% Does nothing if the name has a member already, or needs none.
-spec start(term()) -> ok.
start(Name) ->
    Start = {cuckoo_filter_member, start_stand_in, [Name]},
    try supervisor:start_child(cuckoo_filter_sup, #{id => {?MODULE, Name}, start => Start, restart => temporary}) of
        {ok, _} -> ok;
        {error, {already_started, _}} -> ok;
        {error, _} -> ?FAULT(no_member)
    catch
        exit:{_, {gen_server, call, _}} -> ?FAULT(no_member)
    end.

%% An owner's member calls this first. When it returns, the name has no stand-in, and gets none while the caller lives.
-spec take_over(#owner{}) -> ok.
take_over(#owner{name = Name} = Owner) ->
    cuckoo_filter_notes:put(Name, member, {self(), Owner}),
    try supervisor:terminate_child(cuckoo_filter_sup, {?MODULE, Name}) of
        _ -> ok
    catch
        %% The application has stopped, and any stand-in with it.
        exit:{_, {gen_server, call, _}} -> ok
    end.

%% Returns what a stand-in starts with, if the name needs one.
-spec needed(term()) -> {#cuckoo_filter{}, #owner{}} | false.
needed(Name) ->
    case {cuckoo_filter_names:lookup(Name), cuckoo_filter_notes:get(Name, member)} of
        {#cuckoo_filter{cluster = Cluster} = Filter, {Member, Owner}} when Cluster =/= false ->
            not cuckoo_filter_nif:is_alive(Member) andalso {Filter, Owner};
        _ ->
            false
    end.

%% The name's member, if that is running and has an owner.
-spec owners_member(term()) -> pid() | none.
owners_member(Name) ->
    case {cuckoo_filter_view:member(Name), cuckoo_filter_notes:get(Name, member)} of
        {Member, {Member, _}} -> Member;
        _ -> none
    end.
