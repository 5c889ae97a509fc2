import { findSilo } from '../admin-client.ts';
import { jsonArgument } from '../arguments.ts';
import { type Action, print } from '../invocation.ts';

export const call: Action = async (args, flags) => {
  const body = `[${args.slice(3).map(jsonArgument).join(',')}]`;
  const result = await (await findSilo(flags)).json(['grains', ...args.slice(0, 3)], { method: 'POST', body });
  print(flags, result, JSON.stringify(result, undefined, 2).split('\n'));
};
