%% All that goes into the protocol, comes out of it, or passes between its parts.
-module(cuckoo_filter_message).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_message.hrl").

?MODULEDOC(false).

-export([is_known/1]).

-export_type([config/0, event/0, job/0, effect/0, effects/0, signal/0, message/0, answer/0, report/0, activity/0]).

-type vector() :: cuckoo_filter_vector:vector().

%% Times are in milliseconds.
-type config() :: #{
    %% Identifies this run of the VM, and so stays the same when the owner restarts.
    vm := non_neg_integer(),
    %% The origin that this VM's copy began with, which tells when that was.
    born := cuckoo_filter_vector:origin(),
    %% Whether the filter was in use before this start.
    is_live := boolean(),
    %% Whether it has its name from the start: because it is live, or because the owner does not wait.
    is_named := boolean(),
    %% A member without an owner is a stand-in: see `cuckoo_filter_lifecycle'.
    has_owner := boolean(),
    name := term(),
    timeout := pos_integer(),
    timing := cuckoo_filter_nif:timing(),
    on_mismatch := stop | keep | discard,
    options := map(),
    %% Tells whether a filter can be cleared or replaced without waiting for a save.
    is_free := fun((reference()) -> boolean()),
    %% For how many members the last member in this VM could vouch: see `cuckoo_filter_attendance'.
    vouches_for => pos_integer() | infinity,
    %% The protocol adds the rest, unless the simulator has given small values.
    %% The time between two checks on whatever is waiting.
    step => pos_integer(),
    %% How long a copy or a shutdown may go without progress.
    patience => pos_integer(),
    %% How late a write may arrive and still count as new.
    tolerance => pos_integer(),
    %% How many hashes may wait for confirmation before callers wait too.
    window => pos_integer(),
    least_piece => pos_integer(),
    most_origins => pos_integer(),
    segment_weight => pos_integer(),
    log_limits => {Usual :: non_neg_integer(), Higher :: non_neg_integer()}
}.

-type event() ::
    {calls, [#call{}]}
    | {refresh, From :: term()}
    | {message, pid(), Stamp :: integer(), message()}
    | {met | lost, pid()}
    %% How many connected nodes have not yet said whether they have a member.
    | {unanswered, non_neg_integer()}
    | {done, job(), Result :: term()}
    | tick
    | nudge
    | {leave, MayConnect :: boolean()}
    %% The member's process is about to exit.
    | abort
    %% A caller has asked whether the member is ready for more members than it vouches for.
    | {doubted, pos_integer()}
    %% This member alone is to call its source.
    | {refill, From :: term()}.

-type job() :: {export | union | fill, Id :: pos_integer()}.

-type effect() ::
    {send, pid(), message()}
    %% Nothing waits for this message, so it is dropped if the connection is busy.
    | {send_if_idle, pid(), message()}
    | {reply, From :: term(), term()}
    | {timer, non_neg_integer(), event()}
    | {watch, pid()}
    %% Connect to the nodes of these lost peers.
    | {reach, [pid()]}
    | {work, job(), fun(() -> term())}
    | {fill, job(), #cuckoo_filter{}}
    | {cancel, job()}
    | {publish, #cuckoo_filter{}}
    | {standing, cuckoo_filter_readiness:standing()}
    | {report, report()}
    | {joined, ok | {error, cuckoo_filter:owner_error()}}
    | {left, handed_over | alone}
    %% The member has let go of a large filter or snapshot, and should collect its garbage.
    | collect.

%% What a part returns.
-type effects() :: [effect() | {signal, signal()}].

%% What one part needs of another. `cuckoo_filter_protocol:signal/2' passes it on.
-type signal() ::
    nudge
    | announce
    | progressed
    | {helped, pid()}
    | {replayed, pid(), vector()}
    | {tell, cuckoo_filter_vector:origin(), message()}
    | {acknowledged, vector()}
    | {too_slow | ping, [pid()]}
    | {has, pid(), vector()}
    | {add, [cuckoo_filter:hash()]}
    | {refresh | refreshed, Lost :: binary()}
    | {refused, #write{}}
    | {episode, cuckoo_filter_episode:step()}
    | {rebased, Blind :: [#write{}]}
    | unblock
    | not_fresh
    | publish
    | {stop, {error, cuckoo_filter:owner_error()}}.

%% Members of later versions must go on understanding these.
-type message() ::
    {heartbeat, cuckoo_filter_heartbeat:heartbeat()}
    | {unchanged, Since :: non_neg_integer()}
    | {write, #write{}, Unused :: term()}
    | {confirm, cuckoo_filter_vector:origin(), Number :: pos_integer(), Stamp :: integer() | none}
    | {refused, cuckoo_filter_vector:origin(), Number :: pos_integer(), [cuckoo_filter:hash()]}
    | {claim, Id :: pos_integer(), TimeLeft :: integer(), Hashes :: binary()}
    | {claimed, Id :: pos_integer(), answer()}
    | {fetch, Id :: pos_integer(), vector(), Bytes :: pos_integer()}
    | {replay, Id :: pos_integer(), [#write{}]}
    | {copy | no_copy, Id :: pos_integer()}
    | #offer{}
    | {next_piece, {Id :: pos_integer(), Snapshot :: pos_integer()}, Offset :: non_neg_integer(), Size :: pos_integer()}
    | {piece, Id :: pos_integer(), Offset :: non_neg_integer(), binary()}
    | copied
    | goodbye.

%% `decided' gives the results of a call whose write the caller must still make: an add of the winners of an `add_new',
%% or a delete. After `again' or `gone' nothing was written.
-type answer() :: {ok | decided, [cuckoo_filter_nif:result()]} | again | gone.

-type report() ::
    {caught_up, cuckoo_filter_episode:how(), Duration :: integer(), ok | {error, term()}}
    | {began, fill | rebuild}
    | {source, ok | {error, term()}}
    | {filled, fill | rebuild, Duration :: integer(), ok | {error, term()}}
    | {failed, Reason :: term()}
    | {gone, pid(), goodbye | lost}
    | {standing, cuckoo_filter_readiness:standing()}
    | not_understood
    | deletes_undone
    | united
    | {fill, cuckoo_filter_fill:warning()}.

%% What a member that has not caught up is waiting for.
-type activity() ::
    {copy, Donor :: pid(), Arrived :: non_neg_integer(), Size :: pos_integer() | unknown}
    | {replay, pid()}
    | union
    | source
    | peers.

%% Whether a term has the form of a `message()'. The heartbeat of a version before 0.6 lacks keys.
-spec is_known(term()) -> boolean().
is_known({write, #write{}, _}) -> true;
is_known({heartbeat, #{is_rebuilt := _, is_fresh := _, can_queue := _}}) -> true;
is_known({Tag, _}) -> lists:member(Tag, [unchanged, copy, no_copy]);
is_known({Tag, _, _}) -> Tag =:= claimed orelse Tag =:= replay;
is_known({Tag, _, _, _}) -> lists:member(Tag, [confirm, claim, refused, fetch, next_piece, piece]);
is_known(#offer{}) -> true;
is_known(Other) -> Other =:= copied orelse Other =:= goodbye.
