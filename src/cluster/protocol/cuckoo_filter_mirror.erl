%% A second filter that a source is filling, beside the one in use. Writes that arrive meanwhile go into both.
-module(cuckoo_filter_mirror).

-include("../../cuckoo_filter_internal.hrl").
-include("cuckoo_filter_message.hrl").

?MODULEDOC(false).

-export([new/1, write/3, blind/2, is_void/1, finish/3]).

-export_type([mirror/0]).

-record(mirror, {
    target :: #cuckoo_filter{},
    %% What was deleted since the source was called, and not added again. The source may have read it before.
    deleted = #{} :: #{cuckoo_filter:hash() => []},
    %% The blind deletes since then, which the fill undoes if the source has read their rows.
    blind = [] :: [#write{}],
    %% How many hashes the member has added to the target.
    added = 0 :: non_neg_integer(),
    %% A clear has made the filter in use right again, and the target useless.
    is_void = false :: boolean()
}).

-opaque mirror() :: #mirror{}.

-spec new(#cuckoo_filter{}) -> mirror().
new(Target) ->
    #mirror{target = Target}.

%% Repeats a write that the filter in use has got.
-spec write(#write{}, integer(), mirror()) -> mirror().
write(#write{kind = add, hashes = Hashes} = Write, Now, #mirror{deleted = Deleted, added = Added} = Mirror) ->
    _ = cuckoo_filter_hashes:add(Mirror#mirror.target, Write, Now),
    Mirror#mirror{
        deleted = maps:without(cuckoo_filter_hashes:unpack(Hashes), Deleted), added = Added + byte_size(Hashes) div 8
    };
write(#write{kind = delete, hashes = Hashes}, _, #mirror{deleted = Deleted} = Mirror) ->
    Mirror#mirror{deleted = maps:merge(Deleted, maps:from_keys(cuckoo_filter_hashes:unpack(Hashes), []))};
write(#write{kind = clear}, _, Mirror) ->
    Mirror#mirror{is_void = true};
write(#write{kind = refresh}, _, Mirror) ->
    Mirror.

-spec blind(#write{}, mirror()) -> mirror().
blind(Write, #mirror{blind = Blind} = Mirror) ->
    Mirror#mirror{blind = [Write | Blind]}.

-spec is_void(mirror()) -> boolean().
is_void(#mirror{is_void = IsVoid}) ->
    IsVoid.

%% Takes what the source has returned. If the fill has worked, it returns the finished filter, and what to report.
-spec finish(term(), InUse :: #cuckoo_filter{}, mirror()) ->
    {ok, #cuckoo_filter{}, [cuckoo_filter_message:report()]} | {error, term()}.
finish(Returned, InUse, #mirror{target = Target, deleted = Deleted, blind = Blind, added = Added}) ->
    case cuckoo_filter_fill:verdict(Returned, Target, InUse, fun() -> Added end) of
        {error, _} = Error ->
            Error;
        {ok, Warnings} ->
            _ = cuckoo_filter_batch:of_hashes(delete, Target, maps:keys(Deleted)),
            Kept = cuckoo_filter_batch:of_hashes(contains, Target, [
                Hash
             || #write{hashes = Hashes} <- Blind, <<Hash:64>> <= Hashes
            ]),
            {ok, Target, [{fill, Warning} || Warning <- Warnings] ++ [deletes_undone || lists:member(true, Kept)]}
    end.
