ExUnit.start(seed: 0)

defmodule Script do
  @doc "Runs `elixir` in a VM of its own, on this OTP and this build."
  def run(args) do
    ebin = Application.app_dir(:cuckoo_filter, "ebin")
    path = "#{:code.root_dir()}/bin:#{System.get_env("PATH")}"
    System.cmd("elixir", ["-pa", ebin | args], env: [{"PATH", path}], stderr_to_stdout: true)
  end
end
