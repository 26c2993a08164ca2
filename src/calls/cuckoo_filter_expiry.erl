%% Makes a filter's elements expire on time. The native filter knows its period and when each
%% generation ended (see `clock/mod.rs'), so all that is left here is to call it. Times are in milliseconds.
-module(cuckoo_filter_expiry).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([inherit/1, keep/2, expire_if_due/1, tick/2, patience/1, ttl/1, notice_loss_of_owner/1]).

-define(SHORTEST_WAIT, 10).
-define(LONGEST_TIMER, 16#ffffffff).

%% Call this for a filter that is about to get its name. If the name's owner has a `ttl', the filter forgets
%% what has expired now, before anyone adds to it by name.
-spec inherit(#cuckoo_filter{}) -> ok.
inherit(#cuckoo_filter{name = Name} = Filter) ->
    case cuckoo_filter_notes:living_owner(Name) of
        #ownership{timing = Timing} -> keep(Filter, Timing);
        none -> ok
    end.

%% Gives a filter its timing, and forgets what has expired by that.
-spec keep(#cuckoo_filter{}, cuckoo_filter_nif:timing()) -> ok.
keep(#cuckoo_filter{ref = Ref}, Timing) ->
    cuckoo_filter_nif:set_timing(Ref, Timing),
    _ = expire_if_due(Ref),
    ok.

%% Returns the time until it should be called again.
-spec expire_if_due(reference()) -> timeout().
expire_if_due(Ref) ->
    case cuckoo_filter_nif:timing(Ref) of
        {_, _, 0} ->
            ?IN_TURN(expire(Ref)),
            0;
        {_, _, DueIn} ->
            DueIn;
        undefined ->
            infinity
    end.

%% Returns how long the owner may wait before it checks again, or `due' if it should call `keep/2' now.
-spec tick(#cuckoo_filter{}, cuckoo_filter_nif:timing()) -> due | non_neg_integer().
tick(#cuckoo_filter{ref = Ref}, Timing) ->
    cuckoo_filter_nif:set_timing(Ref, Timing),
    case cuckoo_filter_nif:timing(Ref) of
        {_, _, 0} -> due;
        {_, _, DueIn} -> min(DueIn, patience(Timing));
        undefined -> patience(Timing)
    end.

%% The longest time between two checks. An owner is not told of an import or of a new filter under its name, and
%% either can bring the next rotation forward. So it checks several times in each period.
-spec patience(cuckoo_filter_nif:timing()) -> pos_integer().
patience({Ttl, _}) ->
    min(max(Ttl div 32, ?SHORTEST_WAIT), ?LONGEST_TIMER).

%% The `ttl' by which an owner is making the filter's elements expire.
-spec ttl(#cuckoo_filter{}) -> pos_integer() | undefined.
ttl(#cuckoo_filter{ref = Ref} = Filter) ->
    Timing = cuckoo_filter_nif:timing(Ref),
    case Timing =/= undefined andalso has_owner(Filter) of
        true -> element(1, Timing);
        false -> undefined
    end.

%% The native filter is not told when its owner is killed, or when another filter takes its name. Call this before
%% an import, which would otherwise age the snapshot for that owner.
-spec notice_loss_of_owner(#cuckoo_filter{}) -> ok.
notice_loss_of_owner(#cuckoo_filter{ref = Ref} = Filter) ->
    case cuckoo_filter_nif:timing(Ref) =:= undefined orelse has_owner(Filter) of
        true -> ok;
        false -> keep(Filter, undefined)
    end.

-spec has_owner(#cuckoo_filter{}) -> boolean().
has_owner(Filter) ->
    cuckoo_filter_names:owned_as(Filter) =/= false.
