%% Hashes elements as versions 1.0 and 0.3 of the Hex package do.
-module(cuckoo_filter_legacy).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([complete/2, hashing/2, hash/2, offsets/2]).

-export_type([hashing/0]).

-type hash_function() :: cuckoo_filter:hash_function() | undefined.
-type algorithm() ::
    {term, phash2_27 | phash2_32 | cuckoo_filter:hash_function()}
    | {bytes, xxh3_64 | xxh3_128 | cuckoo_filter:hash_function()}.
-type hashing() :: {algorithm(), MinorVersion :: 1 | 2, Range :: pos_integer()}.

%% Adds what a legacy filter's hashing depends on: its shape, and the form of atoms.
%% The package hashes `term_to_binary/1' of the VM that it runs on, and OTP 26 changed
%% how that writes atoms. A new filter notes this VM's way and keeps it for good.
-spec complete(cuckoo_filter_nif:settings(), hash_function()) -> cuckoo_filter_nif:settings().
complete(#{legacy := undefined} = Settings, _) ->
    Settings;
complete(Wanted, Fun) ->
    Settings = cuckoo_filter_nif:plan(Wanted),
    {Input, _} = algorithm(Settings, Fun),
    IsUtf8 = term_to_binary(a) =:= term_to_binary(a, [{minor_version, 2}]),
    Settings#{utf8_atoms := Input =:= bytes andalso IsUtf8}.

-spec hashing(cuckoo_filter_nif:settings(), hash_function()) -> hashing().
hashing(#{buckets := Buckets, fingerprint_size := Bits, utf8_atoms := IsUtf8} = Settings, Fun) ->
    MinorVersion =
        case IsUtf8 of
            true -> 2;
            false -> 1
        end,
    {algorithm(Settings, Fun), MinorVersion, Buckets bsl Bits}.

-spec hash(hashing(), term()) -> non_neg_integer().
hash({{bytes, Function}, MinorVersion, Range}, Term) when not is_binary(Term) ->
    %% From OTP 26 the order of a map's keys would otherwise differ from run to run.
    digest(Function, term_to_binary(Term, [{minor_version, MinorVersion}, deterministic])) rem Range;
hash({{_, Function}, _, Range}, Term) ->
    digest(Function, Term) rem Range.

%% Returns 32 bits for each fingerprint, starting with 1: the XOR of the indexes of its two buckets.
-spec offsets(cuckoo_filter_nif:settings(), hash_function()) -> binary().
offsets(#{legacy := undefined}, _) ->
    <<>>;
offsets(#{legacy := Version, buckets := Buckets, fingerprint_size := Bits} = Settings, Fun) ->
    Hashing = hashing(Settings, Fun),
    <<
        <<(hash(Hashing, fingerprint_term(Version, Fingerprint)) rem Buckets):32/little>>
     || Fingerprint <- lists:seq(1, 1 bsl Bits - 1)
    >>.

-spec fingerprint_term('1.0' | '0.3', pos_integer()) -> pos_integer() | binary().
fingerprint_term('1.0', Fingerprint) -> Fingerprint;
fingerprint_term('0.3', Fingerprint) -> binary:encode_unsigned(Fingerprint).

-spec algorithm(cuckoo_filter_nif:settings(), hash_function()) -> algorithm().
algorithm(#{legacy := Version, bucket_size := Slots, fingerprint_size := Bits}, Fun) ->
    case {Version, Fun} of
        {'1.0', undefined} when Slots + Bits =< 27 -> {term, phash2_27};
        {'1.0', undefined} when Slots + Bits =< 32 -> {term, phash2_32};
        {_, undefined} when Slots + Bits =< 64 -> {bytes, xxh3_64};
        {_, undefined} -> {bytes, xxh3_128};
        {'1.0', _} -> {term, Fun};
        {'0.3', _} -> {bytes, Fun}
    end.

-spec digest(atom() | cuckoo_filter:hash_function(), term()) -> non_neg_integer().
digest(phash2_27, Term) -> erlang:phash2(Term);
digest(phash2_32, Term) -> erlang:phash2(Term, 1 bsl 32);
digest(xxh3_64, Bytes) -> cuckoo_filter_nif:xxh3(Bytes, false, ?IS_LARGE(Bytes));
digest(xxh3_128, Bytes) -> cuckoo_filter_nif:xxh3(Bytes, true, ?IS_LARGE(Bytes));
digest(Fun, Term) -> cuckoo_filter_hash_function:call(Fun, Term).
