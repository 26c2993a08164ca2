%% What callers on this node know of the members of version 0.3, and how their writes reach those.
-module(cuckoo_filter_v03_view).

-include("../../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([show/2, forget/1, bridge/1, members/1, spread/5, claim/4, tell_missed/3]).

%% Set once any bridge has started in this VM. Until then callers need not look for old members.
-define(HAS_RUN, ?MODULE).
-define(NO_ROOM_RESULT, {error, not_enough_space}).

-type members() :: {InStep :: [pid()], OutOfStep :: [pid()], Listening :: [pid()]}.
-type results() :: [cuckoo_filter_nif:result()].

%% The bridge calls this. Writes go to the members that are listening.
-spec show(term(), members()) -> ok.
show(Name, Members) ->
    persistent_term:put(?HAS_RUN, true),
    cuckoo_filter_notes:put(Name, bridge, {self(), Members}).

-spec forget(term()) -> ok.
forget(Name) ->
    cuckoo_filter_notes:erase(Name, bridge).

-spec get_note(term()) -> {Bridge :: pid() | none, members()}.
get_note(Name) ->
    case persistent_term:get(?HAS_RUN, false) andalso cuckoo_filter_notes:get(Name, bridge) of
        {_, _} = Note -> Note;
        _ -> {none, {[], [], []}}
    end.

-spec bridge(term()) -> pid() | none.
bridge(Name) -> element(1, get_note(Name)).

-spec members(term()) -> members().
members(Name) -> element(2, get_note(Name)).

%% Sends a write to the old members, once the new ones have it. They are looked up only now, as one that
%% has joined during the write may have copied this member too early.
-spec spread(atom(), #cuckoo_filter{}, [cuckoo_filter:hash()], results(), integer()) -> results().
spread(Call, #cuckoo_filter{name = Name} = Filter, Hashes, Results, Deadline) ->
    case members(Name) of
        {_, _, []} ->
            Results;
        {_, _, Olds} when Call =:= add; Call =:= add_new ->
            Stored = cuckoo_filter_hashes:with(ok, Hashes, Results),
            Answers = [Answer || Stored =/= [], Answer <- write(Olds, add, Filter, Stored, Deadline)],
            Refused = maps:from_list([
                Pair
             || Answer <- Answers, {_, ?NO_ROOM_RESULT} = Pair <- lists:zip(Stored, Answer)
            ]),
            lists:zipwith(fun(Hash, Result) -> maps:get(Hash, Refused, Result) end, Hashes, Results);
        {_, _, Olds} ->
            _ = write(Olds, Call, Filter, Hashes, Deadline),
            Results
    end.

%% Asks an old member that is the home of these hashes.
-spec claim(pid(), #cuckoo_filter{}, [cuckoo_filter:hash()], integer()) -> {decided, results()} | lost.
claim(Home, Filter, Hashes, Deadline) ->
    case write([Home], add_new, Filter, Hashes, Deadline) of
        [Verdicts] -> {decided, Verdicts};
        [] -> lost
    end.

%% The answers that count. A member that gives none has missed the write, and so has one that
%% refuses it while it is out of step.
-spec write([pid()], atom(), #cuckoo_filter{}, [cuckoo_filter:hash()], integer()) -> [results()].
write(Olds, Call, #cuckoo_filter{name = Name} = Filter, Hashes, Deadline) ->
    {Bridge, {InStep, _, _}} = get_note(Name),
    Request = {1, {write, Call, cuckoo_filter_remote:hashing(Filter), Hashes}},
    Answers = cuckoo_filter_remote:ask_all(
        [{node(Pid), Request} || Pid <- Olds], Name, Deadline - erlang:monotonic_time(millisecond)
    ),
    Counts = fun
        ({Pid, {ok, Results}}) -> lists:member(Pid, InStep) orelse not lists:member(?NO_ROOM_RESULT, Results);
        ({_, {error, _}}) -> false
    end,
    {Good, Missed} = lists:partition(Counts, lists:zip(Olds, Answers)),
    lists:foreach(fun({Pid, _}) -> skip(Pid, Bridge, Name) end, Missed),
    [Results || {_, {ok, Results}} <- Good].

-spec skip(pid(), pid() | none, term()) -> ok.
skip(Pid, Bridge, Name) ->
    try
        gen_server:call(Bridge, {skip, Pid}, infinity)
    catch
        exit:{_, {gen_server, call, _}} -> tell_missed(Pid, Bridge, Name)
    end.

%% The old member may take any time to hear it.
-spec tell_missed(pid(), pid() | none, term()) -> ok.
tell_missed(Old, Bridge, Name) ->
    _ = spawn(fun() -> cuckoo_filter_remote:call(node(Old), Name, {1, {member, Old, Bridge, missed}}, infinity) end),
    ok.
