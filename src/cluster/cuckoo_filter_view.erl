%% What a caller can know about this node's member without asking it, and how a caller hands it a write.
-module(cuckoo_filter_view).

-include("../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_view.hrl").
-include("protocol/cuckoo_filter_message.hrl").

?MODULEDOC(false).

-export([get/1, member/1, is_ready/2, vouched_for/1, info/1, log/2, call/5, submit/5, await/1]).

-compile({no_auto_import, [get/1]}).
%% With the tag and the `receive' in one function, the VM skips the messages that the caller already had.
-compile({inline, [await/2]}).

%% How many milliseconds a caller waits before it monitors the member. Nearly every answer comes sooner.
-define(UNWATCHED, 20).

-type call() :: add | add_new | delete | clear.
%% After `lost' the write may or may not have been made.
-type answer() :: cuckoo_filter_message:answer() | lost.
-type ticket() :: {Member :: pid(), Tag :: reference()} | gone.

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
is_ready(Name, Members) ->
    case get(Name) of
        #view{is_ready = true, member = Member} = View ->
            (Members =:= 1 orelse (1 + length(counted(View)) >= Members andalso vouches_for(Members, View))) andalso
                cuckoo_filter_nif:is_alive(Member);
        _ ->
            false
    end.

%% Only callers know how many nodes write. So it is they who make the member call its source for a missing one's rows.
-spec vouches_for(pos_integer(), #view{}) -> boolean().
vouches_for(Members, #view{vouches_for = Most}) when Members =< Most ->
    true;
vouches_for(_, #view{will_fill = true}) ->
    false;
vouches_for(Members, #view{member = Member}) ->
    Member ! {doubted, Members},
    false.

%% For how many members the successor of this view's member may vouch. That one cannot know for how long any more were
%% missing.
-spec vouched_for(#view{}) -> pos_integer().
vouched_for(#view{vouches_for = Most, in_step = InStep, out_of_step = Others}) ->
    min(Most, 1 + length(InStep) + length(Others)).

%% The peers of a member that has not run for a timeout no longer wait for it, whatever it last knew.
-spec counted(#view{}) -> [pid()].
counted(#view{in_step = InStep, uncounted = Uncounted, ran = Ran, timeout = Timeout}) ->
    case cuckoo_filter_time:now_ms() - Ran < Timeout of
        true -> InStep -- Uncounted;
        false -> []
    end.

-spec info(term()) -> #{nodes := [node()], out_of_step := [node()]}.
info(Name) ->
    case get(Name) of
        #view{member = Member, in_step = InStep, out_of_step = Others} = View ->
            All = InStep ++ Others,
            case if_alive(Member) of
                none -> info([], [Pid || Pid <- All, lists:member(node(Pid), nodes())]);
                _ -> info(counted(View), All)
            end;
        undefined ->
            info([], [])
    end.

-spec info([pid()], [pid()]) -> #{nodes := [node()], out_of_step := [node()]}.
info(InStep, Others) ->
    Nodes = lists:usort([node() | [node(Pid) || Pid <- InStep]]),
    #{nodes => Nodes, out_of_step => lists:usort([node(Pid) || Pid <- Others]) -- Nodes}.

%% The part of the member's log that a vector lacks, or of the log that it left behind when it stopped.
-spec log(term(), cuckoo_filter_vector:vector()) -> cuckoo_filter_log:log() | none.
log(Name, Vector) ->
    try
        gen_server:call(member(Name), {log, Vector}, infinity)
    catch
        exit:{_, {gen_server, call, _}} ->
            case {cuckoo_filter_notes:get(Name, log), member(Name)} of
                {undefined, none} -> none;
                %% A stand-in has just started, and taken the log.
                {undefined, _} -> log(Name, Vector);
                {Log, _} -> cuckoo_filter_log:above(Vector, Log)
            end
    end.

%% Hands a write to the member, and waits. `Home' is the member that decides an `add_new'.
-spec call(pid(), call(), [cuckoo_filter:hash()], Home :: pid() | here, Deadline :: integer()) -> answer().
call(Member, Call, Hashes, Home, Deadline) ->
    Tag = make_ref(),
    case send(Tag, Member, Call, Hashes, Home, Deadline) of
        gone -> gone;
        _ -> await(Member, Tag)
    end.

%% As `call/5', but returns a ticket for `await/1', so that a caller can have several writes under way.
-spec submit(pid(), call(), [cuckoo_filter:hash()], Home :: pid() | here, Deadline :: integer()) -> ticket().
submit(Member, Call, Hashes, Home, Deadline) ->
    send(make_ref(), Member, Call, Hashes, Home, Deadline).

-spec await(ticket()) -> answer().
await({Member, Tag}) -> await(Member, Tag);
await(gone) -> gone.

-spec send(reference(), pid(), call(), [cuckoo_filter:hash()], pid() | here, integer()) -> ticket().
send(Tag, Member, Call, Hashes, Home, Deadline) ->
    case cuckoo_filter_nif:is_alive(Member) of
        true ->
            Member ! #call{from = {self(), Tag}, function = Call, hashes = Hashes, home = Home, deadline = Deadline},
            {Member, Tag};
        false ->
            gone
    end.

%% A monitor would triple the signals that the member gets for each call. So only a slow call sets one.
-spec await(pid(), reference()) -> answer().
await(Member, Tag) ->
    receive
        {Tag, Answer} -> Answer
    after ?UNWATCHED ->
        Monitor = monitor(process, Member),
        receive
            {Tag, Answer} ->
                demonitor(Monitor, [flush]),
                Answer;
            {'DOWN', Monitor, _, _, _} ->
                lost
        end
    end.
