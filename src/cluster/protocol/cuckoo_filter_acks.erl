%% The acknowledged writes: those whose callers have been answered, here or on any member.
-module(cuckoo_filter_acks).

-include("../../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([new/2, own/2, hear/3, age/4, translate/2, acked/1, needed/1, old/1]).

-export_type([acks/0]).

-record(acks, {
    %% Those that this member tells its peers of, as far as it has them.
    acked :: vector(),
    %% Those that it has heard of. It is not ready without them.
    needed = #{} :: vector(),
    %% The writes that it has had for two timeouts, and the vector that becomes `old' next.
    old = #{} :: vector(),
    ageing :: {Since :: integer(), vector()}
}).

-opaque acks() :: #acks{}.
-type vector() :: cuckoo_filter_vector:vector().

-spec new(vector(), Now :: integer()) -> acks().
new(Vector, Now) ->
    #acks{acked = Vector, ageing = {Now, Vector}}.

-spec acked(acks()) -> vector().
acked(#acks{acked = Acked}) -> Acked.

-spec needed(acks()) -> vector().
needed(#acks{needed = Needed}) -> Needed.

-spec old(acks()) -> vector().
old(#acks{old = Old}) -> Old.

-spec own(vector(), acks()) -> acks().
own(Vector, #acks{acked = Acked} = Acks) ->
    Acks#acks{acked = cuckoo_filter_vector:join(Acked, Vector)}.

%% Only this member knows which of its own writes are still waiting.
-spec hear(Theirs :: vector(), Own :: cuckoo_filter_vector:origin(), acks()) -> acks().
hear(Theirs, Origin, #acks{needed = Needed} = Acks) ->
    own(maps:remove(Origin, Theirs), Acks#acks{needed = cuckoo_filter_vector:join(Needed, Theirs)}).

%% No caller waits longer than a timeout, so older writes count as acknowledged even if their origin is gone.
-spec age(vector(), Now :: integer(), Timeout :: pos_integer(), acks()) -> acks().
age(Vector, Now, Timeout, #acks{ageing = {Since, Ageing}} = Acks) when Now - Since >= 2 * Timeout ->
    Old = cuckoo_filter_vector:meet(Ageing, Vector),
    own(Old, Acks#acks{old = Old, ageing = {Now, Vector}});
age(_, _, _, Acks) ->
    Acks.

-spec translate(fun((vector()) -> vector()), acks()) -> acks().
translate(Translate, #acks{acked = Acked, needed = Needed, old = Old, ageing = {Since, Ageing}}) ->
    #acks{
        acked = Translate(Acked), needed = Translate(Needed), old = Translate(Old), ageing = {Since, Translate(Ageing)}
    }.
