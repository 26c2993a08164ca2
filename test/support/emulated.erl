%% Runs EUnit tests on an emulated CPU or a VM without the JIT, where no time limit means anything.
-module(emulated).

-export([main/1]).

-define(LIMIT, 3600).

main(Names) ->
    io:format("~s, OTP ~s~n", [erlang:system_info(system_architecture), erlang:system_info(otp_release)]),
    Tests = [
        {lists:concat([Module, ":", Function]), patient(Test)}
     || Module <- lists:map(fun list_to_atom/1, Names),
        {Function, 0} <- Module:module_info(exports),
        Test <- tests(Module, Function)
    ],
    halt(map_get(eunit:test(Tests, [verbose]), #{ok => 0, error => 1})).

tests(Module, Function) ->
    Name = atom_to_list(Function),
    [fun Module:Function/0 || lists:suffix("_test", Name)] ++ [Module:Function() || lists:suffix("_test_", Name)].

patient(Tests) when is_list(Tests) -> lists:map(fun patient/1, Tests);
patient({timeout, _, Test}) -> patient(Test);
patient({Line, Test}) when is_integer(Line) -> patient(Test);
patient({Label, Test}) -> {Label, patient(Test)};
patient(Fun) -> {timeout, ?LIMIT, Fun}.
