%% Native records, which exist from OTP 29, are elements like any other.
-module(record_tests).

-if(?OTP_RELEASE >= 29).

-include_lib("eunit/include/eunit.hrl").

-import(test_support, [assert_raises/4, filled/3, finds_all/2]).

-record #user{id, name}.
-record #group{id, name}.

user(Id) ->
    #user{id = Id, name = a}.

hash(Term) ->
    cuckoo_filter:hash(cuckoo_filter:new(1), Term).

places(Id) ->
    R = user(Id),
    [R, {1, R}, [R, R | R], #{R => 1}, #{k => R}, fun() -> R end, user(R), user(fun() -> R end), {fun() -> 1 end, R}].

records_are_found_wherever_they_lie_test_() ->
    [
        ?_test(begin
            F = filled(1000, Options, places(1)),
            ?assert(finds_all(F, binary_to_term(term_to_binary(places(1))))),
            ?assertEqual([false], lists:usort(cuckoo_filter:contains_many(F, places(2)))),
            ?assertEqual([ok], lists:usort([cuckoo_filter:delete(F, E) || E <- places(1)]))
        end)
     || Options <- [[], [{legacy, '1.0'}], [{legacy, '0.3'}]]
    ].

different_records_are_different_elements_test() ->
    Terms = [
        user(1),
        user(1.0),
        #user{id = a, name = 1},
        #group{id = 1, name = a},
        {user, 1, a},
        {?MODULE, user, #{id => 1, name => a}},
        records:create(other, user, [{id, 1}, {name, a}], #{is_exported => false}),
        #{user(1) => a, user(2) => b},
        #{user(1) => b, user(2) => a},
        [user(1), user(2)],
        [user(2), user(1)]
    ],
    ?assertEqual(length(Terms), length(lists:usort(lists:map(fun hash/1, Terms)))).

the_order_of_fields_and_the_export_make_no_difference_test() ->
    ?assertEqual(hash(user(1)), hash(records:create(?MODULE, user, [{name, a}, {id, 1}], #{is_exported => true}))).

%% Snapshots depend on these. They come from a separate implementation of docs/hashing.md.
vectors_test() ->
    ?assertEqual([4493824906178087001, 14145009096096613458], [hash(user(1)), hash({1, user(user(2))})]).

depth_and_expansion_test_() ->
    Nest = fun(Wrap, Depth) -> lists:foldl(fun(_, Term) -> Wrap(Term) end, core, lists:seq(1, Depth)) end,
    {timeout, 120, fun() ->
        Deep = Nest(fun user/1, 100000),
        ?assertNotEqual(hash(Deep), hash(user(Deep))),
        Row = lists:seq(1, 1000),
        assert_raises(system_limit, 2, "too large", fun() ->
            hash(Nest(fun(T) -> #user{id = T, name = {T, Row}} end, 80))
        end)
    end}.

%% To a module that was compiled for OTP 28, a record is a kind of term from the future.
an_unknown_kind_of_term_is_a_clear_error_test_() ->
    {ok, {_, [{abstract_code, {_, Forms}}]}} = beam_lib:chunks(code:which(cuckoo_filter_hash), [abstract_code]),
    Forget = fun
        ({function, Line, contents, 1, [_Records, Others]}) -> {function, Line, contents, 1, [Others]};
        (Form) -> Form
    end,
    {ok, Module, Code} = compile:forms(lists:map(Forget, Forms)),
    {timeout, 60,
        ?_test(
            test_support:in_vm("", fun() ->
                {module, _} = code:load_binary(Module, "", Code),
                assert_raises(badarg, 2, "does not know", fun() ->
                    cuckoo_filter:add(cuckoo_filter:new(1), [user(1)])
                end)
            end)
        )}.

-endif.
