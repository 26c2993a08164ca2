%% How catching up is going. An *episode* lasts from falling behind until the member has caught up, or an attempt has
%% failed. After a failure the member pauses, for twice as long each time.
-module(cuckoo_filter_episode).

-include("../../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([new/0, step/3, how/1, failure/1, may_try/2, does_not_fit/1]).

-export_type([episode/0, how/0, step/0]).

-record(episode, {
    running = none :: none | {Began :: integer(), how()},
    %% How the member last caught up, for its peers' logs.
    how = none :: how() | none,
    failure = none :: none | {Reason :: term(), RetryAt :: integer(), Pause :: pos_integer()}
}).

-opaque episode() :: #episode{}.
-type how() :: replay | copy | union | source.
-type step() :: {takes, how()} | fetches | {ends, ok | {error, term()}} | {fails, term()} | succeeds | is_told.

-spec new() -> episode().
new() -> #episode{}.

-spec step(step(), Now :: integer(), episode()) -> {[cuckoo_filter_message:effect()], episode()}.
step({takes, How}, Now, #episode{running = none} = Episode) ->
    {[], Episode#episode{running = {Now, How}}};
step({takes, How}, _, #episode{running = {Began, _}} = Episode) when How =/= replay ->
    {[], Episode#episode{running = {Began, How}}};
step(fetches, _, #episode{how = none} = Episode) ->
    {[], Episode#episode{how = replay}};
step({ends, Result}, Now, #episode{running = {Began, How}} = Episode) ->
    {[{report, {caught_up, How, Now - Began, Result}}], Episode#episode{running = none, how = How}};
step({fails, Reason}, Now, #episode{failure = Failure} = Before) ->
    Pause =
        case Failure of
            none -> cuckoo_filter_fill:pause(none);
            {_, _, Last} -> cuckoo_filter_fill:pause(Last)
        end,
    {Ended, Episode} = step({ends, {error, Reason}}, Now, Before#episode{failure = {Reason, Now + Pause, Pause}}),
    {Ended ++ [{report, {failed, Reason}}], Episode};
step(succeeds, _, Episode) ->
    {[], Episode#episode{failure = none}};
%% Once all are in step, they have logged how this member caught up.
step(is_told, _, Episode) ->
    {[], Episode#episode{how = none}};
step(_, _, Episode) ->
    {[], Episode}.

-spec how(episode()) -> how() | none.
how(#episode{how = How}) -> How.

%% Why the last attempt failed, unless one has succeeded since.
-spec failure(episode()) -> none | {error, term()}.
failure(#episode{failure = {Reason, _, _}}) -> {error, Reason};
failure(#episode{failure = none}) -> none.

-spec may_try(Now :: integer(), episode()) -> boolean().
may_try(Now, #episode{failure = {_, RetryAt, _}}) -> Now >= RetryAt;
may_try(_, #episode{failure = none}) -> true.

%% Whether the member has found that the writes which it lacks do not fit in its filter.
-spec does_not_fit(episode()) -> boolean().
does_not_fit(Episode) ->
    lists:member(failure(Episode), [{error, not_enough_space}, {error, incompatible}]).
