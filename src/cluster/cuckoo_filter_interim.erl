%% Writes while this node has no member, because its owner is restarting or has stopped.
%%
%% Another member makes the write as its own. If there is none, the caller changes the filter, and notes that in its
%% label. The next member here gives those writes their numbers.
-module(cuckoo_filter_interim).

-include("../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_view.hrl").

?MODULEDOC(false).

-export([write/5, here/3, add_winners/3]).

-type call() :: add | add_new | delete | clear.
-type results() :: [cuckoo_filter_nif:result()].

%% `View' is that of the member which has not made the write. After `again' nothing was written, and there is a member
%% to try. After `repeat' the write was made, but a new member may have read the label too early to know of it.
-spec write(call(), #cuckoo_filter{}, [cuckoo_filter:hash()], #view{}, integer()) -> {ok | repeat, results()} | again.
write(Call, #cuckoo_filter{name = Name} = Filter, Hashes, #view{member = Last, in_step = InStep}, Deadline) ->
    Nodes = lists:uniq([node(Pid) || Pid <- InStep] ++ nodes()),
    HasNoNewMember = lists:member(cuckoo_filter_view:member(Name), [none, Last]),
    case HasNoNewMember andalso forward(Nodes, Call, Filter, Hashes, Deadline) of
        {ok, Results} -> {ok, repeat_here(Call, Filter, Hashes, Results)};
        none -> write_alone(Call, Filter, Hashes);
        false -> again
    end.

-spec forward([node()], call(), #cuckoo_filter{}, [cuckoo_filter:hash()], integer()) -> {ok, results()} | none.
forward([], _, _, _, _) ->
    none;
forward([Node | Nodes], Call, #cuckoo_filter{name = Name} = Filter, Hashes, Deadline) ->
    Write = fun(Time) -> {write, Call, cuckoo_filter_remote:hashing(Filter), Hashes, Time} end,
    case send(Call, Node, Name, Write, Deadline) of
        {ok, _} = Ok -> Ok;
        _ -> forward(Nodes, Call, Filter, Hashes, Deadline)
    end.

%% A delete may arrive late, and must not remove an add that was made after this call had returned. So it gets a
%% deadline on the other node's clock.
-spec send(call(), node(), term(), Write :: fun((term()) -> term()), integer()) -> {ok | error, term()}.
send(Call, Node, Name, Write, Deadline) when Call =:= add; Call =:= add_new ->
    ask(Node, Name, Write, Deadline);
send(_, Node, Name, Write, Deadline) ->
    case ask(Node, Name, fun(_) -> clock end, Deadline) of
        {ok, Clock} -> ask(Node, Name, fun(Timeout) -> Write({until, Clock + Timeout}) end, Deadline);
        Error -> Error
    end.

%% `Request' gets the other node's timeout, which leaves time for the answer to come back.
-spec ask(node(), term(), Request :: fun((non_neg_integer()) -> term()), integer()) -> {ok | error, term()}.
ask(Node, Name, Request, Deadline) ->
    case Deadline - cuckoo_filter_time:now_ms() of
        Left when Left > 0 -> cuckoo_filter_remote:ask(Node, Name, {2, Request(Left * 3 div 4)}, Left);
        _ -> {error, timeout}
    end.

%% A member that is about to restart will put a delete in its right order. A delete that is made here instead
%% could undo a later add.
-spec repeat_here(call(), #cuckoo_filter{}, [cuckoo_filter:hash()], results()) -> results().
repeat_here(Call, #cuckoo_filter{name = Name}, Hashes, Results) when Call =:= add; Call =:= add_new ->
    add_winners(Hashes, Results, fun(Won) -> here(add, Name, Won) end);
repeat_here(Call, #cuckoo_filter{name = Name}, Hashes, Results) ->
    case cuckoo_filter_notes:get(Name, owner) of
        #ownership{state = stopped} ->
            _ = here(Call, Name, Hashes),
            Results;
        _ ->
            Results
    end.

%% A member that is still shutting down would overwrite the label, so the caller waits for that to end.
-spec write_alone(call(), #cuckoo_filter{}, [cuckoo_filter:hash()]) -> {ok | repeat, results()} | again.
write_alone(Call, #cuckoo_filter{name = Name} = Filter, Hashes) ->
    case cuckoo_filter_view:member(Name) of
        none ->
            Results = here(Call, Name, Hashes),
            note(Call, Filter, Hashes, Results),
            case cuckoo_filter_view:member(Name) of
                none -> {ok, Results};
                _ -> {repeat, Results}
            end;
        _ ->
            timer:sleep(1),
            again
    end.

-spec note(call(), #cuckoo_filter{}, [cuckoo_filter:hash()], results()) -> ok.
note(Call, #cuckoo_filter{ref = Ref}, Hashes, Results) when Call =:= add; Call =:= add_new ->
    cuckoo_filter_label:amend(Ref, add, cuckoo_filter_hashes:with(ok, Hashes, Results));
note(Call, #cuckoo_filter{ref = Ref}, Hashes, _) ->
    cuckoo_filter_label:amend(Ref, Call, Hashes).

%% Changes only this node's filter.
-spec here(call(), FilterOrName :: term(), [cuckoo_filter:hash()]) -> results().
here(clear, Subject, []) ->
    ok = cuckoo_filter_handle:clear(Subject),
    [];
here(Call, Subject, Hashes) ->
    cuckoo_filter_batch:of_hashes(Call, Subject, Hashes).

%% Gives `Add' the hashes whose verdict is `ok', and puts its results in the place of those verdicts.
-spec add_winners([cuckoo_filter:hash()], Verdicts :: results(), fun(([cuckoo_filter:hash()]) -> results())) ->
    results().
add_winners(Hashes, Verdicts, Add) ->
    case cuckoo_filter_hashes:with(ok, Hashes, Verdicts) of
        [] -> Verdicts;
        Won -> replace_ok(Verdicts, Add(Won))
    end.

-spec replace_ok(Verdicts :: results(), results()) -> results().
replace_ok([], []) -> [];
replace_ok([ok | Verdicts], [Result | Results]) -> [Result | replace_ok(Verdicts, Results)];
replace_ok([Verdict | Verdicts], Results) -> [Verdict | replace_ok(Verdicts, Results)].
