%% A caller's way to this node's member: what it can tell without asking, and how it hands over a write.
-module(cuckoo_filter_view).

-include("../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_view.hrl").

?MODULEDOC(false).

-export([get/1, member/1, is_ready/2, info/1, hashing/1, submit/5, await/1]).

-compile({no_auto_import, [get/1]}).

-spec get(term()) -> #view{} | undefined.
get(Name) ->
    cuckoo_filter_notes:get(Name, cluster).

%% This node's member, if it is running.
-spec member(term()) -> pid() | none.
member(Name) ->
    case get(Name) of
        #view{member = Member} -> if_alive(Member);
        undefined -> none
    end.

-spec if_alive(pid()) -> pid() | none.
if_alive(Member) ->
    case cuckoo_filter_nif:is_alive(Member) of
        true -> Member;
        false -> none
    end.

-spec is_ready(term(), pos_integer()) -> boolean().
is_ready(?ELIXIR(Filter), Members) ->
    is_ready(Filter, Members);
is_ready(#cuckoo_filter{cluster = false}, Members) ->
    Members =:= 1;
is_ready(#cuckoo_filter{name = Name}, Members) ->
    case get(Name) of
        #view{is_ready = true, member = Member, in_step = InStep, released = {Old, _, _}} ->
            1 + length(InStep) + length(Old) >= Members andalso cuckoo_filter_nif:is_alive(Member);
        _ ->
            false
    end;
is_ready(Name, Members) ->
    case cuckoo_filter_names:lookup(Name) of
        undefined -> false;
        Filter -> is_ready(Filter, Members)
    end.

-spec info(term()) -> #{nodes := [node()], out_of_step := [node()]}.
info(Name) ->
    case get(Name) of
        #view{member = Member, in_step = InStep, out_of_step = Others, released = {Old, OldOthers, _}} ->
            case if_alive(Member) of
                none ->
                    info([], [Pid || Pid <- InStep ++ Old ++ Others ++ OldOthers, lists:member(node(Pid), nodes())]);
                _ ->
                    info(InStep ++ Old, Others ++ OldOthers)
            end;
        undefined ->
            info([], [])
    end.

-spec info([pid()], [pid()]) -> #{nodes := [node()], out_of_step := [node()]}.
info(InStep, Others) ->
    Nodes = lists:usort([node() | [node(Pid) || Pid <- InStep]]),
    #{nodes => Nodes, out_of_step => lists:usort([node(Pid) || Pid <- Others]) -- Nodes}.

%% What two filters must agree on for the hashes of one to mean anything in the other.
-spec hashing(#cuckoo_filter{}) -> {Seed :: non_neg_integer(), IsCustom :: boolean()}.
hashing(#cuckoo_filter{seed = Seed, hashing = Hashing}) ->
    {Seed, Hashing =:= custom}.

%% Hands a write to the member. `Home' is the member that decides an `add_new'.
-spec submit(
    pid(), add | add_new | delete | clear, [cuckoo_filter:hash()], Home :: pid() | here, Deadline :: integer()
) ->
    reference().
submit(Member, Call, Hashes, Home, Deadline) ->
    Alias = monitor(process, Member, [{alias, reply_demonitor}]),
    Member ! {call, Alias, Call, Hashes, Home, Deadline},
    Alias.

%% With `again' or `gone' nothing was written. With `lost' it may have been.
-spec await(reference()) -> {ok, [cuckoo_filter_nif:result()]} | again | gone | lost.
await(Alias) ->
    receive
        {Alias, Answer} -> Answer;
        {'DOWN', Alias, _, _, noproc} -> gone;
        {'DOWN', Alias, _, _, _} -> lost
    end.
