%% One set on several nodes, each with a whole copy. This module is all that members say to each other.
%%
%% Who. An owner with `cluster' runs a member, which joins the name's group in a `pg' scope of ours.
%% There is no leader: each pair of members settles its own affairs.
%%
%% Writes. The caller writes to its own copy, and only then reads who the members are. It sends them
%% the hashes, and waits for all. `add_new' first asks the hash's home, one of the members in step.
%% Writes skip a member that has not answered in time, and it is told that it has `missed' some.
%%
%% Meeting. A member says `hello' to each that `pg' shows it, and to one whose writes it has missed.
%% The answer comes once that node's writers send to it. So every add of that node is either sent, or
%% in its copy already. The member then takes that copy in, a `part' at a time, or rebuilds from its
%% source if the answer shows that it has missed a write. Then it says `caught_up'. Two members are in
%% step when both have.
%%
%% Leaving. A member that is shut down waits for those that are taking in its copy, and says
%% `goodbye'. One that goes without may have sent its last writes to only some. The others then meet
%% again, or with a source, rebuild when they next meet anyone.
%%
%% Releases. Every message goes through `serve/3', with a version. A later release must go on
%% answering these, and may add keys to their maps. Any other answer counts as none.
-module(cuckoo_filter_cluster).

-include("../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_view.hrl").

?MODULEDOC(false).

-export([ask/4, ask_all/3, tell/3, serve/3, relay/4]).

-export_type([request/0, shape/0, hello/0, welcome/0]).

-define(VERSION, 1).

%% A copy's options, and its number of buckets.
-type shape() :: #{atom() => term()}.
%% `round' numbers the hellos of a member. It raises its `epoch' to ask for a hello in return.
-type hello() :: #{shape := shape(), round := pos_integer(), epoch := pos_integer(), fetches := boolean(), _ => _}.
%% Times are microseconds ago. `debt' is that of the last write that was not sent to the greeter.
%% A member `is_new' if it has nothing but what it got after it knew of the greeter.
-type welcome() :: #{
    shape := shape(),
    epoch := pos_integer(),
    is_new := boolean(),
    is_starting := boolean(),
    debt := non_neg_integer() | none,
    departed := #{pid() => non_neg_integer()},
    _ => _
}.
-type request() ::
    {write, add | add_new | delete | clear, Hashing :: {non_neg_integer(), boolean()}, [cuckoo_filter:hash()]}
    | {discover, From :: pid()}
    | {part, From :: pid(), Index :: non_neg_integer(), Count :: pos_integer()}
    | {member, To :: pid(), From :: pid(),
        {hello, hello()} | {caught_up, Round :: integer(), boolean()} | missed | {has_missed, pid()} | {goodbye, Served :: [pid()]}}.

-spec ask(node(), term(), request(), pos_integer()) -> {ok, term()} | {error, term()}.
ask(Node, Name, Request, Timeout) ->
    hd(ask_all([{Node, Request}], Name, Timeout)).

%% Each from a process of its own, since a send to a node that reads nothing can block past any timeout.
-spec ask_all([{node(), request()}], term(), pos_integer()) -> [{ok, term()} | {error, term()}].
ask_all(Requests, Name, Timeout) ->
    Tag = make_ref(),
    Deadline = erlang:monotonic_time(millisecond) + Timeout,
    Askers = [
        spawn_opt(?MODULE, relay, [Node, Name, Request, Timeout], [{monitor, [{tag, Tag}]}])
     || {Node, Request} <- Requests
    ],
    collect(Askers, Tag, Deadline).

-spec relay(node(), term(), request(), timeout()) -> no_return().
relay(Node, Name, Request, Timeout) ->
    exit(call(Node, Name, Request, Timeout)).

-spec collect([{pid(), reference()}], reference(), integer()) -> [{ok, term()} | {error, term()}].
collect([], _, _) ->
    [];
collect([{Pid, Monitor} | Askers], Tag, Deadline) ->
    Answer =
        receive
            {Tag, Monitor, _, _, {ok, _} = Ok} -> Ok;
            {Tag, Monitor, _, _, {error, _} = Error} -> Error;
            {Tag, Monitor, _, _, Other} -> {error, Other}
        after max(Deadline - erlang:monotonic_time(millisecond), 0) ->
            demonitor(Monitor, [flush]),
            exit(Pid, kill),
            {error, timeout}
        end,
    [Answer | collect(Askers, Tag, Deadline)].

%% For a member that may take any time to hear it.
-spec tell(pid(), term(), term()) -> ok.
tell(Member, Name, Message) ->
    Request = {member, Member, self(), Message},
    _ = spawn(fun() -> call(node(Member), Name, Request, infinity) end),
    ok.

%% Connects to no node.
-spec call(node(), term(), request(), timeout()) -> term().
call(Node, Name, Request, Timeout) ->
    try
        lists:member(Node, nodes(connected)) orelse error(noconnection),
        erpc:call(Node, ?MODULE, serve, [?VERSION, Name, Request], Timeout)
    catch
        _:Reason -> {error, Reason}
    end.

-spec serve(pos_integer(), term(), request()) -> {ok, term()} | {error, term()}.
serve(?VERSION, Name, {write, Call, Hashing, Hashes}) ->
    {Subject, Filter} = cuckoo_filter_copy:find(Name),
    case cuckoo_filter_copy:hashing(Filter) of
        Hashing -> {ok, cuckoo_filter_copy:write(Call, Subject, Hashes)};
        _ -> {error, other_hashing}
    end;
serve(?VERSION, Name, {discover, From}) ->
    cuckoo_filter_roster:await(Name, [From]),
    {ok, [Member || Member <- cuckoo_filter_roster:members(Name), node(Member) =:= node()]};
serve(?VERSION, Name, {part, From, Index, Count}) ->
    #view{member = Member} = cuckoo_filter_roster:view(Name),
    Member ! {fetching, From},
    {ok, cuckoo_filter_copy:part(Name, Index, Count)};
serve(?VERSION, Name, {member, To, From, Message}) ->
    _ = [cuckoo_filter_roster:await(Name, [From]) || {hello, _} <- [Message]],
    gen_server:call(To, {From, Message}, infinity);
serve(_, _, _) ->
    {error, unsupported}.
