%% Calls a user's hash function, and checks its result.
-module(cuckoo_filter_hash_function).

-include("../cuckoo_filter_internal.hrl").

?MODULEDOC(false).

-export([call/2]).

-spec call(cuckoo_filter:hash_function(), term()) -> non_neg_integer().
call(Fun, Element) ->
    case Fun(Element) of
        Hash when is_integer(Hash), Hash >= 0 -> Hash;
        Other -> ?FAULT({bad_hash_result, Other})
    end.
