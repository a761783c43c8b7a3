// The site form's fields for S3. The API has them among a site's other settings, which it gives as YAML.
import type { VNode } from 'preact';
import { FormField, getFormText } from '../../components/dialog.js';

const FIELDS = [
  { key: 'endpoint', label: 'Endpoint', placeholder: 'AWS' },
  { key: 'region', label: 'Region', placeholder: 'Ask the store' },
  { key: 'access_key', label: 'Access key', placeholder: "From AWS's usual sources" },
] as const;

type S3Values = Partial<Record<string, string>>;

/** Matches a line that sets one of the fields to a value that has no escapes in it. */
const FIELD_LINE = new RegExp(
  `^(${FIELDS.map(({ key }) => key).join('|')}): ("?)([^"'\\\\\\n]+)\\2(?:\\n|$)`,
  'gm',
);

/** Returns the values of the fields, and the rest of the YAML. */
export function splitS3Settings(yaml: string): [S3Values, string] {
  const values = Array.from(yaml.matchAll(FIELD_LINE), ([, key = '', , value]) => [key, value] as const);
  return [Object.fromEntries(values), yaml.replace(FIELD_LINE, '')];
}

export function joinS3Settings(form: FormData, others = ''): string {
  const lines = FIELDS.flatMap(({ key }) => {
    const value = getFormText(form, key).trim();
    return value === '' ? [] : `${key}: ${JSON.stringify(value)}\n`;
  });
  return lines.join('') + others;
}

export function S3Fields({ values }: { values: S3Values }): VNode {
  return (
    <>
      {FIELDS.map(({ key, label, placeholder }) => (
        <FormField label={label} key={key}>
          <input
            name={key}
            defaultValue={values[key]}
            placeholder={placeholder}
            autocomplete="off"
            spellcheck={false}
          />
        </FormField>
      ))}
    </>
  );
}
